"""``sleepnet download``, from a folder and from a server on loopback."""

import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

import sleepnet
from sleepnet.training.download import NETWORKS, download

LAST = f"pretrained_model/{NETWORKS['mros'][0]}/best_model.gz"


@pytest.fixture
def cache(tmp_path, monkeypatch):
    monkeypatch.setenv("SLEEPNET_CACHE", str(tmp_path / "cache"))
    return lambda: [file.name for file in (tmp_path / "cache" / "models").glob("*")]


@pytest.fixture
def copy(real_data, tmp_path):
    return shutil.copytree(real_data / "weights" / "robustsleepnet", tmp_path / "copy", copy_function=shutil.copyfile)


class Handler(SimpleHTTPRequestHandler):
    def copyfile(self, source, output):
        output.write(source.read(1000 if self.server.hangs_up and self.path.endswith(LAST) else -1))

    def log_message(self, *_):
        self.server.requests += 1


@pytest.fixture
def server(copy, monkeypatch):
    """Stands where the authors' repository does."""
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=copy)) as server:
        server.hangs_up, server.requests = False, 0
        monkeypatch.setattr("sleepnet.training.download.ROBUSTSLEEPNET_URL", f"http://127.0.0.1:{server.server_port}")
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize(("word", "needed"), [("ensemble", "robustsleepnet"), ("usleep", "usleep")])
def test_a_missing_model_gets_the_command_to_run(cache, cli, night, tmp_path, word, needed):
    outcome = cli("stage", word, night, "--out", tmp_path / "a.csv")
    assert outcome.status == 2 and f"`sleepnet download {needed}`" in outcome.err and not cache()


def test_it_is_fetched_once_and_again_if_the_cache_is_damaged(cache, server, cli, tmp_path):
    first, fetched = cli("download", "robustsleepnet"), server.requests
    assert first.status == 0 and "Guillot and Thorey" in first.out and "sleepnet stage ensemble" in first.err
    assert "already" in cli("download", "ensemble").out and server.requests == fetched == 8
    stager = sleepnet.load_model("robustsleepnet").fitted.stager
    assert len(stager.networks) == 7 and b"Dreem" in stager.licence
    (file := tmp_path / "cache" / "models" / "robustsleepnet.sleepnet").write_bytes(file.read_bytes()[:-5000])
    with pytest.raises(sleepnet.InputError, match=r"cannot be read.*sleepnet download robustsleepnet"):
        sleepnet.load_model("ensemble")
    assert cli("download", "robustsleepnet").status == 0 and cache() == ["robustsleepnet.sleepnet"]


@pytest.mark.parametrize(
    ("fault", "remote", "message"),
    [
        ("altered", True, "altered"),
        ("altered", False, "altered"),
        ("missing", True, "HTTP status 404"),
        ("missing", False, "does not exist"),
        ("cut off", True, "could not be fetched|cut off"),
    ],
)
def test_a_bad_download_leaves_nothing(cache, server, copy, fault, remote, message):
    (copy / LAST).parent.chmod(0o700)
    if fault == "altered":
        (copy / LAST).write_bytes((copy / LAST).read_bytes()[:-1] + b"!")
    elif fault == "missing":
        (copy / LAST).unlink()
    server.hangs_up = fault == "cut off"
    with pytest.raises(sleepnet.InputError, match=f"best_model.gz .*({message})"):
        download("robustsleepnet", None if remote else copy)
    assert not cache()


def test_downloads_at_once_leave_one_whole_file(cache, copy):
    with ThreadPoolExecutor(2) as threads:
        list(threads.map(download, ["robustsleepnet"] * 2, [copy] * 2))
    assert cache() == ["robustsleepnet.sleepnet"] and len(sleepnet.load_model("ensemble").members) == 2


def folder_of(graphs, folder):
    for name, content in graphs.items():
        (folder / name).write_bytes(content)
    return folder


def test_usleep_comes_through_the_hub_and_says_that_it_is_untested(
    cache, usleep_graphs, cli, night, tmp_path, monkeypatch
):
    folder = folder_of(usleep_graphs(), tmp_path)
    monkeypatch.setattr("huggingface_hub.hf_hub_download", lambda repository, name, **_: folder / name)
    outcome = cli("download", "usleep")
    assert outcome.status == 0 and "real weights have not been run" in outcome.err
    with pytest.warns(sleepnet.SleepnetWarning, match="real weights have not been run"):
        staged = sleepnet.load_model("usleep").stage(night)
    assert np.mean(staged.stages[sleepnet.read_scoring(night).stages == "W"] == "W") > 0.7


@pytest.mark.parametrize(
    ("changes", "message"),
    [({"epochs": 20}, "invalid dimensions"), ({"order": (3, 1, 2, 0, 4)}, "simulated night's W")],
)
def test_graphs_that_do_not_work_as_usleep_are_refused(cache, usleep_graphs, tmp_path, changes, message):
    with pytest.raises(sleepnet.InputError, match=f"do not work as U-Sleep should.*{message}"):
        download("usleep", folder_of(usleep_graphs(**changes), tmp_path))
    assert not cache()
