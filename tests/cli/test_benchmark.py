import json

import pytest
import torch

from sleepnet.nn.compact import CompactEncoder
from sleepnet.nn.dropout import Dropout

QUICK = ("benchmark", "--device", "cpu", "--seconds", "0", "--network", "compact")


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_the_cpu_agrees_with_itself_and_one_file_says_so(cli, tmp_path):
    assert cli(*QUICK).out.count(" ok\n") == 2
    others = [f"--network={name}" for name in ("robustsleepnet", "multimodal", "heart", "pretrain")]
    outcome = cli(*QUICK, *others, "--precision", "fp32")
    assert outcome.status == 0 and "Verdict: PASS" in outcome.out, outcome.out
    sent = json.loads((tmp_path / "sleepnet-benchmark.json").read_text(encoding="utf-8"))
    assert [trial["ok"] for trial in sent["trials"]] == [True] * 5 and sent["machine"]["torch"] == torch.__version__


def test_a_wrong_gradient_behind_a_right_loss_fails(cli, monkeypatch):
    def forward(self, signals, right=CompactEncoder.forward):
        features = right(self, signals)
        return features if signals.dtype == torch.float64 else 0.5 * (features + features.detach())

    monkeypatch.setattr(CompactEncoder, "forward", forward)
    outcome = cli(*QUICK, "--precision", "fp32")
    assert outcome.status == 1 and "FAIL for compact in fp32. Train with trainer.accelerator=cpu" in outcome.out


def test_a_backward_pass_that_forgets_the_dropout_mask_fails(cli, monkeypatch):
    def forward(self, values, right=Dropout.forward):
        return values + (right(self, values) - values).detach()

    monkeypatch.setattr(Dropout, "forward", forward)
    outcome = cli(*QUICK, "--precision", "fp32")
    assert outcome.status == 1 and "DIFFERS" in outcome.out


@pytest.mark.skipif(torch.cuda.is_available(), reason="needs a machine without CUDA")
def test_an_absent_device_gets_one_message(cli):
    outcome = cli("benchmark", "--device", "cuda")
    assert outcome.status == 2 and "--device cpu" in outcome.err
