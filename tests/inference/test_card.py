"""Model cards, and models on a hub. The hub is a server on loopback, which is all that these tests talk to."""

import hashlib
import json
import threading
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from huggingface_hub import constants

import sleepnet
from sleepnet.inference.card import card_markdown, model_card, with_run_scores


def test_a_card_gives_held_out_scores_with_intervals(model, tmp_path):
    assert "None are recorded" in model_card(with_run_scores(model, tmp_path))["Scores"]["Test subjects"]
    pooled = {"kappa": 0.712, "accuracy": 0.8, "macro_f1": None, "subjects": 12}
    variant = {"pooled": pooled, "intervals": {"kappa": [0.64, 0.777], "accuracy": None}}
    metrics = {"default": "other", "folds": [{}] * 3, "variants": {"other": variant}}
    (tmp_path / "metrics.json").write_text(json.dumps(metrics))
    with_run_scores(model, tmp_path).save(tmp_path / "m.sleepnet")
    card = model_card(sleepnet.load_model(tmp_path / "m.sleepnet"))
    assert card["Scores"]["Cohen's κ"] == "0.71 (95% interval 0.64 to 0.78)"
    assert card["Scores"]["Test subjects"].startswith("12 simulated subjects in 3 folds")
    assert card["Training"]["Simulated share"] == "100%" and model.inputs.eeg in card["Model"]["Signals"]


def test_the_markdown_credits_pretrained_parts_and_keeps_text_as_text():
    model = sleepnet.load_model("pretrained")
    text = card_markdown(replace(model, method={"name": "<img src=x>[a](b)"}), "m.sleepnet")
    assert text.startswith("---\nlibrary_name: sleepnet\n") and "BSD" in text and "5 to 93 years" in text
    assert r"\<img src=x\>\[a\](b)" in text and "not a medical device" in text


@pytest.fixture
def hub(model_file, monkeypatch, tmp_path):
    """Serve ``ward/child/m.sleepnet``, and yield the requests that came."""
    content, requests = model_file.read_bytes(), []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            requests.append((self.command, self.path))
            found = self.path in ("/ward/child/resolve/main/m.sleepnet", "/ward/child/resolve/v1/m.sleepnet")
            self.send_response(200 if found else 404)
            if not found:
                self.send_header("X-Error-Code", "EntryNotFound" if "/ward/child/" in self.path else "RepoNotFound")
            self.send_header("X-Repo-Commit", "a" * 40)
            self.send_header("ETag", f'"{hashlib.sha256(content).hexdigest()}"')
            self.send_header("Content-Length", str(len(content) if found else 0))
            self.end_headers()
            if found and self.command == "GET":
                self.wfile.write(content)

        do_HEAD = do_GET

        def log_message(self, *_):
            pass

    server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
    threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
    address = f"http://127.0.0.1:{server.server_port}"
    monkeypatch.setattr(constants, "ENDPOINT", address)
    monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", address + "/{repo_id}/resolve/{revision}/{filename}")
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)
    for name in ("HF_HUB_DISABLE_TELEMETRY", "HF_HUB_DISABLE_IMPLICIT_TOKEN"):
        monkeypatch.setattr(constants, name, True)
    monkeypatch.setenv("SLEEPNET_CACHE", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield requests
    server.shutdown()
    server.server_close()


@pytest.mark.filterwarnings("ignore::sleepnet.core.errors.SleepnetWarning")
def test_a_model_on_a_hub_stages_as_its_file_does_and_is_fetched_once(cli, hub, model, adults, tmp_path, monkeypatch):
    night = adults / "adult_01.edf"
    assert cli("stage", "hf://ward/child/m.sleepnet", night, "--out", tmp_path / "a.csv").status == 0
    assert sleepnet.read_scoring(tmp_path / "a.csv").stages.tolist() == model.stage(night).stages.tolist()
    assert "## Limits" in cli("inspect", "hf://ward/child@v1/m.sleepnet", "--markdown").out
    assert [request for request in hub if request[0] == "GET"] == [("GET", "/ward/child/resolve/main/m.sleepnet")]

    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    assert sleepnet.load_model("hf://ward/child/m.sleepnet").classes == model.classes
    with pytest.raises(sleepnet.InputError, match="cannot be reached"):
        sleepnet.load_model("hf://ward/other/m.sleepnet")


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("ward/child/other.sleepnet", "has no file other.sleepnet"),
        ("ward/nobody/m.sleepnet", "no repository ward/nobody"),
        ("ward/child", "names no model file"),
        ("ward/child/../../m.sleepnet", "names no model file"),
    ],
)
def test_a_wrong_name_gets_one_message(hub, name, message):
    with pytest.raises(sleepnet.InputError, match=message):
        sleepnet.load_model(f"hf://{name}")
