"""The walk-through's commands run in their order, on a smaller ward."""

import doctest
import re
import shlex
from pathlib import Path

import sleepnet
from sleepnet.review.session import Key

PAGE = (Path(__file__).parents[1] / "docs" / "walkthrough.md").read_text(encoding="utf-8")
SMALLER = {
    "--subjects 8 --hours 24": "--subjects 2 --hours 1",
    "--exposure midazolam": "--exposure midazolam --audit 12",
}


def score_the_first_child(worklist, *_, **__):
    session, true = worklist.session(0), sleepnet.read_scoring("exports/truth/P01.csv")
    session.wait()
    session.score([Key(epoch, true[epoch]) for epoch in session.sample])


def test_the_commands_lead_from_the_exports_to_the_figure(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sleepnet.cli.review.serve", score_the_first_child)
    monkeypatch.setattr("sleepnet.studies.running.write_report", lambda *_: [])  # tests/studies draws it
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
    assert names["sleep"].checked_epochs.tolist() == [12, 12]
    assert "chosen_by" in Path("study/checked/P01.csv").read_text(encoding="utf-8")  # the page's own answers were kept
