"""What make_v2.py and the tests of ``v2/`` share. It imports nothing of sleepnet, so it serves every release."""

import json
import subprocess
import sys
import time
from contextlib import contextmanager
from urllib.request import ProxyHandler, Request, build_opener

EPOCHS = 56
GAP = range(27, 29)  # the epochs that the recording with a gap lacks
LEADS = ["C3-A2", "C4-A1"]
COHORT = ("dataset=psg", "dataset.root=cohort", "dataset.eeg=C3-A2")
NETWORK = ("model=compact", "recipe.lstm_units=2", "model.components=3")
UNFINISHED = (
    *COHORT,
    *NETWORK,
    "folds.k=2",
    "recipe.cnn.batch=8",
    "recipe.cnn.max_steps=20",
    "recipe.lstm.max_steps=4",
)


def cut_records(source, target, records):
    """Copy an EDF+ file without a range of its data records, each of which is one epoch here."""
    content = source.read_bytes()
    header, count = int(content[184:192]), int(content[236:244])
    size = (len(content) - header) // count
    kind = b"EDF+D" if records.stop < count else b"EDF+C"
    head = content[:192] + kind + content[197:236] + f"{count - len(records):<8}".encode() + content[244:header]
    target.write_bytes(head + content[header : header + records.start * size] + content[header + records.stop * size :])
    return target


@contextmanager
def scoring_page(*words):
    """Run `sleepnet review`, wait until it has staged, and yield a function that posts as its page does."""
    command = [sys.executable, "-m", "sleepnet", "review", *map(str, words), "--no-browser"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, encoding="utf-8") as process:
        try:
            address = process.stdout.readline().strip()
            assert address.startswith("http://127.0.0.1:"), "sleepnet review did not start"

            def post(name, **body):
                request = Request(address.replace("/?", f"/api/{name}?"), json.dumps(body).encode())
                with build_opener(ProxyHandler({})).open(request, timeout=60) as answer:
                    return json.load(answer)

            while not (state := post("state"))["edition"]:
                assert not state["problem"], state["problem"]
                time.sleep(0.05)
            yield post
        finally:
            process.terminate()
