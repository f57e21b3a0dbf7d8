import base64
import socket
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import httpx
import numpy as np
import pytest
import uvicorn

import sleepnet
from sleepnet.core.errors import InputError
from sleepnet.evaluation.trust import SIGNAL_FLAGS
from sleepnet.inference.recordings import source_for
from sleepnet.io.opening import open_recording
from sleepnet.review import messages
from sleepnet.review.app import make_app
from sleepnet.review.scoring_file import ScoringFile
from sleepnet.review.server import listening
from sleepnet.review.session import Session, Staging
from sleepnet.review.worklist import Item, Worklist

LDA = Path(__file__).parents[1] / "released" / "v1" / "models" / "lda.sleepnet"
TOKEN = {"token": "secret"}


@pytest.fixture
def session(adults, tmp_path):
    recording = open_recording(adults / "adult_01.edf")
    return Session(recording, ScoringFile(tmp_path / "scoring.csv", recording), title="</script><b>bed 4")


@pytest.fixture
def client(session):
    app = make_app(Worklist([Item("", None, session=session)]), "secret")
    server = uvicorn.Server(uvicorn.Config(app, log_config=None, lifespan="off", ws="none"))
    with listening(0) as listener, ThreadPoolExecutor(1) as thread:
        address = f"http://127.0.0.1:{listener.getsockname()[1]}"
        thread.submit(server.run, [listener])
        try:
            with httpx.Client(base_url=address, trust_env=False, verify=False, timeout=120) as client:  # no TLS to load
                yield client
        finally:
            server.should_exit = True


def score(client, *changes, page="one", **options):
    return client.post("/api/score", json={"page": page, "changes": changes}, **{"params": TOKEN} | options)


def test_nothing_is_served_without_the_token_or_under_another_name(client, session):
    for path in ("/", "/main.js"):
        assert client.get(path, params=TOKEN).status_code == 200
        assert client.get(path).status_code == client.get(path, params={"token": "secreé"}).status_code == 403
        for host in ("other.test", "127.0.0.1.other.test:8000", "localhost:80@other.test"):
            assert client.get(path, params=TOKEN, headers={"Host": host}).status_code == 403
    assert score(client, [1, 0, "W"], params={}).status_code == 403 and not session.scoring.path.exists()


@pytest.mark.parametrize("path", ["/app.py", "/..%2Fapp.py", "/static/main.js", "/scoring.csv", "/index.html"])
def test_a_request_names_no_file(client, path):
    assert client.get(path, params=TOKEN).status_code == 404


def test_a_name_stays_text(client):
    assert "<b>" not in client.get("/", params=TOKEN).text


def test_a_late_request_does_not_take_back_a_newer_key(client, session):
    score(client, [1, 0, "W"], [2, 0, "N1"])
    score(client, [1, 5, "REM"], page="two")
    assert score(client, [1, 0, "W"]).json()["serial"] == 2
    assert ScoringFile(session.scoring.path, session.recording).stages == {0: "N1", 5: "REM"}


@pytest.mark.parametrize("change", [[1, 120, "W"], [1, -1, "W"], [1, 0.5, "W"], [1, 0, "=1+1"], [1, 0], "W"])
def test_a_malformed_change_is_refused(client, session, change):
    assert score(client, change).status_code == 400 and not session.scoring.stages


def test_a_key_that_cannot_be_written_is_not_called_saved(client, session, monkeypatch):
    def locked(*_, **__):
        raise PermissionError(13, "Permission denied")

    with monkeypatch.context() as patch:
        patch.setattr("sleepnet.review.scoring_file.write_text", locked)
        assert score(client, [1, 0, "W"]).status_code == 409 and not session.scoring.stages
    assert score(client, [1, 0, "W"]).json()["serial"] == 1 and session.scoring.stages == {0: "W"}


def test_fine_tuning_without_a_model_says_how_to_get_one(client):
    assert "--model pretrained" in client.post("/api/finetune", params=TOKEN, json={}).text


@pytest.mark.filterwarnings("ignore::sleepnet.core.errors.SleepnetWarning")
def test_a_blind_page_is_sent_nothing_of_the_model_and_stage_keeps_the_pages_grid(adults, tmp_path):
    recording, theirs, notes = open_recording(adults / "adult_01.edf"), tmp_path / "theirs.csv", []
    stages = sleepnet.read_scoring(recording).stages[:100]
    theirs.write_text("onset,stage\n" + "".join(f"{12 + 30 * at},{stage}\n" for at, stage in enumerate(stages)))
    staging = Staging(
        sleepnet.load_model(LDA), partial(source_for, recording=recording), None, tmp_path / "new.sleepnet", {}
    )
    session = Session(recording, ScoringFile(theirs, recording), staging, title="bed 4", blind=True, notes=notes)
    session.start()
    notes.append({"text": "Do not trust these stages: 96% of the staged time is N3.", "grave": True})
    session.wait()
    session.finetune()
    session.wait()
    hidden, spectra = messages.setup(session), messages.spectra(session, 0)
    assert set(hidden["staged"]) == {"edition", "blind", "suggested"} and not hidden["state"]["notes"]
    assert hidden["state"]["finetuning"]["agreement"] is None
    assert not any(np.frombuffer(base64.b64decode(spectra["flags"]), "<u4") & ~np.uint32(SIGNAL_FLAGS))
    with pytest.raises(InputError, match="shown"):
        session.explain(5)

    session.set_blind(False)
    shown = messages.setup(session)
    assert shown["staged"]["stages"] and shown["state"]["notes"] and shown["state"]["finetuning"]["agreement"]
    staged = sleepnet.load_model(staging.finetuned_path).stage(recording)
    assert (staged.first_onset, staged.stages.tolist()) == (12, session.hypnogram.stages.tolist())
    assert session.explain(5).probability == pytest.approx(staged.confidence[5], abs=1e-3)


def test_bad_input_gets_one_message(adults, tmp_path, cli):
    recording, out, broken = adults / "adult_01.edf", tmp_path / "scoring.csv", tmp_path / "broken.edf"
    broken.write_bytes(recording.read_bytes()[:300])
    with socket.create_server(("127.0.0.1", 0)) as taken:
        cases = {
            "Choose another --port": (recording, "--out", out, "--port", taken.getsockname()[1]),
            "broken.edf": (broken, "--out", out),
            "also an input": (recording, "--out", recording),
            "in .csv": (recording, "--out", tmp_path / "scoring.txt"),
            "--epochs is 0": (recording, "--out", out, "--epochs", 0),
            "one of the two": (recording, "--out", out, "--epochs", 10, "--audit", 10),
            "or --study DIR": (recording,),
            "Leave out --out": ("--study", tmp_path, "--out", out),
            "holds no staged study": ("--study", tmp_path),
        }
        for message, words in cases.items():
            outcome = cli("review", *words, "--no-browser")
            assert (outcome.status, outcome.out, outcome.err.count("\n")) == (2, "", 1) and message in outcome.err
    assert not out.exists()
