"""Findings as data, and how a command says them."""

import pickle
import warnings

import pytest

import sleepnet
from sleepnet.core.errors import warn
from sleepnet.core.findings import Finding, Severity, announce, warning_text
from sleepnet.core.parallel import on_all_cores
from sleepnet.core.progress import Verbosity, at_verbosity, command_messages, detail, next_step, say

NOTE = Finding("hum", Severity.NOTE, "Hum was removed.")
CAUTION = Finding("clip", Severity.CAUTION, "It is clipping.", onset=60, duration=30)
SEVERE = Finding("infant", Severity.DO_NOT_TRUST, "Do not trust these stages.")


def test_a_hypnogram_lists_each_once_by_severity_and_a_part_keeps_its_own():
    night = sleepnet.Hypnogram.of(["W"] * 6, findings=[NOTE, CAUTION, SEVERE, CAUTION])
    assert night.findings == (SEVERE, CAUTION, NOTE)
    assert night[2:3].findings == night.findings
    assert night[:2].findings == night[3:].findings == (SEVERE, NOTE)
    assert warning_text(night.findings) == "Do not trust these stages. It is clipping."
    assert isinstance(night[:2], sleepnet.Hypnogram) and pickle.loads(pickle.dumps(night)).findings == night.findings


def test_a_script_gets_warnings_that_carry_their_finding_and_no_notes():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        list(on_all_cores(lambda name: announce([NOTE, CAUTION, SEVERE], name), ["a.edf"]))
    assert [(one.category, one.message.finding) for one in caught] == [
        (sleepnet.DoNotTrustWarning, SEVERE),
        (sleepnet.SleepnetWarning, CAUTION),
    ]
    assert pickle.loads(pickle.dumps(caught[0].message)).finding == SEVERE


def said(capsys, level=Verbosity.USUAL, live=False):
    with at_verbosity(level), command_messages(live=live):
        next_step("Next: go on.")
        for name, share in (("a", 10), ("b", 20)):
            warn("A remark.")
            announce([NOTE, SEVERE, Finding("flat", Severity.CAUTION, f"{share}% is flat.")], name)
        detail("Chatter.")
        say("Working.")
    return [line for line in capsys.readouterr().err.splitlines() if not line.startswith("!")]


@pytest.mark.filterwarnings("default")
def test_a_command_ends_with_its_findings_grouped_and_then_the_next_step(capsys):
    assert said(capsys) == [
        "warning: A remark.",
        "Working.",
        "warning: a and b: Do not trust these stages.",
        "warning: a: 10% is flat. Likewise for b; --verbose gives each.",
        "note: a and b: Hum was removed.",
        "Next: go on.",
    ]
    assert {"Chatter.", "warning: b: 20% is flat."} <= set(said(capsys, Verbosity.VERBOSE))
    assert said(capsys, Verbosity.QUIET) == ["warning: a and b: Do not trust these stages."]
    live = said(capsys, live=True)
    assert live.index("warning: b: Do not trust these stages.") < live.index("Working.")
