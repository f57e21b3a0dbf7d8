import pytest

import sleepnet
from sleepnet.core.ages import age_group
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import SCHEMES


@pytest.mark.parametrize(
    ("scheme", "expected"),
    [
        ("two", ["W", "SLEEP", "SLEEP", "SLEEP", "SLEEP", "SLEEP", ""]),
        ("three", ["W", "NREM", "NREM", "NREM", "REM", "NREM", ""]),
        ("four", ["W", "LIGHT", "LIGHT", "N3", "REM", "LIGHT N3", ""]),
        ("five", ["W", "N1", "N2", "N3", "REM", "N1 N2 N3", ""]),
        ("depth_three", ["W", "NSWS", "NSWS", "SWS", "NSWS", "SWS", ""]),
        ("depth_four", ["W", "NSWS", "NSWS", "SWS", "REM", "SWS", ""]),
    ],
)
def test_each_scheme_groups_the_stages(scheme, expected):
    classes = SCHEMES[scheme].classes
    rows = SCHEMES[scheme].candidates(["W", "N1", "N2", "N3", "REM", "NREM", "?"])
    assert [" ".join(name for name, allowed in zip(classes, row, strict=True) if allowed) for row in rows] == expected


def test_nsws_holds_rem_only_where_rem_is_no_class():
    coarse, fine = (Hypnogram.of(["NSWS"], scheme=SCHEMES[name]) for name in ("depth_three", "depth_four"))
    assert coarse.candidates(SCHEMES["three"]).tolist() == [[False, True, True]]
    assert fine.candidates(SCHEMES["three"]).tolist() == [[False, True, False]]


def test_another_grid_takes_the_stage_that_covers_most():
    scored = Hypnogram.of(["W", "N1", "N2"], first_onset=40)
    assert scored.on_grid(0, 5).stages.tolist() == ["?", "W", "N1", "N2", "?"]
    assert scored.on_grid(-10, 5).stages.tolist() == ["?", "?", "W", "N1", "N2"]


def test_age_groups():
    assert [age_group(days) for days in (0, 61, 365.25, 6000, 9000, None)] == [
        "0-2 months", "2-6 months", "1-3 years", "13-18 years", "adult", None,
    ]  # fmt: skip


def test_the_public_names_exist():
    assert all(callable(getattr(sleepnet, name)) for name in sleepnet.__all__)
