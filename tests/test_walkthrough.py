"""The walk-through's commands run in their order, on a smaller cohort."""

import doctest
import re
import shlex
from pathlib import Path

import pytest

import sleepnet

PAGE = (Path(__file__).parents[1] / "docs" / "walkthrough.md").read_text(encoding="utf-8")
SMALLER = {"--subjects 8 --hours 6": "--subjects 4 --hours 0.4", "--epochs 120": "--epochs 20", "k=4": "k=2"}


def score_the_suggestions(session, *_, **__):
    session.start()
    session.wait()
    truth = sleepnet.read_scoring(session.recording.path).stages
    session.scoring.change({epoch: str(truth[epoch]) for epoch in session.suggested})


@pytest.mark.filterwarnings("ignore::sleepnet.core.errors.SleepnetWarning")
def test_the_commands_lead_from_the_exports_to_the_table(cli, tmp_path, monkeypatch, no_report):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sleepnet.cli.review.serve", score_the_suggestions)
    page = PAGE
    for large, small in SMALLER.items():
        assert large in page
        page = page.replace(large, small)
    for line in re.findall(r"^\$ sleepnet (.*)", page, re.M):
        outcome = cli(*shlex.split(line))
        assert outcome.status == 0, f"{line}: {outcome.err}"
    names = {}
    for example in doctest.DocTestParser().get_examples(page):
        exec(example.source, names)
    assert len(names["table"]) == 4 and set(names["table"].index) == set(names["scorer"].index)
    assert sleepnet.read_scoring("patient.csv").used_for_finetuning.sum() == 20
