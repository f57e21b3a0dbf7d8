"""The audit's sample, and the estimates that follow from its answers."""

import json
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sleepnet.core.errors import InputError
from sleepnet.core.flags import Flag
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import SCHEMES
from sleepnet.evaluation.audit import audit_for, audit_path, checks_of, draw_audit, load_audit, read_checks
from sleepnet.evaluation.checked import Checked
from sleepnet.evaluation.metrics import scores_of
from tests.evaluation.made_runs import START, prediction_of, scoring

SCORED = scoring(0, 960)
STAGED = prediction_of(SCORED, 1)


def audited(staged, scored, count=120, seed=0):
    audit = draw_audit(staged, count, np.random.default_rng(seed))
    answered = np.isin(np.arange(len(scored)), audit.epochs)
    return checks_of(staged, scored.without(~answered), answered, audit)


def codes(found):
    return [finding.code for finding in found.findings]


def write_checks(path, epochs, more="", cells="", scored=SCORED):
    lines = [f"{30 * epoch},30,{scored.stages[epoch]}{cells}" for epoch in sorted(epochs)]
    path.write_text("\n".join([f"onset,duration,stage{more}", *lines]))
    return path


@given(st.lists(st.booleans(), min_size=1, max_size=80).filter(any), st.integers(1, 30), st.integers(1, 100))
def test_every_block_has_one_usable_epoch_however_the_sample_grows(usable, first, then):
    random = np.random.default_rng(0)
    audit = draw_audit(Hypnogram.of(np.where(usable, "W", "?"), first_onset=65), first, random)
    larger = audit.enlarged(then, random)
    assert larger.epochs[: len(audit.epochs)] == audit.epochs and np.ptp(np.diff(audit.edges)) <= 1
    assert len(larger.epochs) == min(max(first, then), sum(usable))
    assert all(np.isin(block, larger.epochs).sum() == 1 for block in np.split(larger.usable, larger.edges[1:-1]))
    assert all(usable[round((onset - 65) / 30)] for onset in larger.onsets)


def test_an_enlarged_sample_weighs_every_epoch_alike():
    night, random, weights = Hypnogram.of(["W"] * 22), np.random.default_rng(0), np.zeros(22)
    for _ in range(1500):
        audit = draw_audit(night, 3, random).enlarged(8, random)
        weights[sorted(audit.epochs)] += np.diff(audit.edges)
    assert weights / 1500 == pytest.approx(1, abs=0.15)


def test_the_sample_is_drawn_once_and_belongs_to_its_recording(tmp_path):
    path = tmp_path / "night.csv"
    first = audit_for(path, STAGED, 40, "r1")
    assert list(first.epochs) != sorted(first.epochs)
    assert audit_for(path, STAGED.without(STAGED.onsets < 9000), seed=5).epochs == first.epochs
    assert audit_for(path, STAGED, 60, "1").epochs[:40] == first.epochs and len(load_audit(path).epochs) == 60
    for other, name in ((STAGED, "r2"), (replace(STAGED, start=START + timedelta(days=1)), ""), (STAGED[:400], "")):
        with pytest.raises(InputError, match="another recording"):
            audit_for(path, other, 60, name)
    stored = json.loads(audit_path(path).read_text())
    for damage in ({"epochs": stored["epochs"][1:]}, {"usable": [[0, 10**12]]}, {"edges": "x"}, {"version": 2}):
        audit_path(path).write_text(json.dumps(stored | damage))
        with pytest.raises(InputError, match=r"night\.audit"):
            load_audit(path)


def test_the_estimate_and_its_interval_worked_by_hand():
    """Twelve blocks of ten. The model's probability is 0.9 or 0.1, and the scorer differs from it in one check."""
    chance = np.repeat([0.1] * 4 + [0.9] * 8, 10)
    stages = np.where(chance > 0.5, "SLEEP", "W")
    staged = Hypnogram.of(stages, scheme=SCHEMES["two"], probabilities=np.column_stack([1 - chance, chance]))
    scored = Hypnogram.of(np.repeat(["W"] * 4 + ["SLEEP"] * 6 + ["W", "SLEEP"], 10))
    # The slope is 0.8 / 0.64, held to 1. The errors are -0.1 four times, 0.1 six times, -0.9 and 0.1.
    share, variance = (4 * 0.1 + 8 * 0.9) / 12 - 0.6 / 12, (1 - 12 / 120) * (0.2**2 + 1 + 1 + 4) / (2 * 12 * 11)
    expected = 60 * (share + 1.96 * variance**0.5 * np.array([0, -1, 1]))
    assert Checked.of(staged, audited(staged, scored, 12)).minutes()["total_sleep"] == pytest.approx(expected)


@pytest.mark.parametrize("skill", [0.0, 3.0])
def test_intervals_cover_and_a_model_never_does_much_harm(skill):
    biased = replace(SCORED, stages=np.where(SCORED.stages == "REM", "N3", SCORED.stages))
    staged, true = prediction_of(biased, 1, skill), (SCORED.stages == "N3").sum() / 2
    kappa, found = scores_of(SCORED, staged)["kappa"], []
    for seed in range(60):
        checked = Checked.of(staged, checks := audited(staged, SCORED, seed=seed))
        value, low, high = checked.minutes()["n3"]
        alone = (SCORED.stages[checks.epochs] == "N3").mean() * 480
        covered = (low <= true <= high, checked.kappa.low <= kappa <= checked.kappa.high)
        found.append([*covered, abs(value - true), abs(alone - true), (high - low) / 2])
    covered, kappa_covered, error, error_alone, margin = np.mean(found, axis=0)
    assert min(covered, kappa_covered) >= 0.92 and error < 1.1 * error_alone and margin < 40


@given(st.sampled_from(list(SCHEMES.values())), st.integers(10, 400), st.integers(0, 9), st.integers(0, 3))
def test_estimates_are_possible_and_add_up(scheme, count, seed, kinds):
    scored = scoring(seed, 300, ["W", "N1", "N2", "N3", "REM", "?", "NREM", "IS"][: 5 + kinds])
    staged = prediction_of(scored, seed, seed / 3, scheme)
    found = Checked.of(staged, audited(staged, scored, count, seed)).minutes()
    assert all(-1e-9 <= low <= value <= high <= 150 + 1e-9 for value, low, high in found.values() if value is not None)
    assert sum(found[name].value for name in ("total_sleep", "wake", "unscorable")) == pytest.approx(150)
    stages = [found[name.lower()].value for name in scheme.classes if name not in ("W", "SLEEP")]
    if stages and None not in stages:
        assert sum(stages) == pytest.approx(found["total_sleep"].value)
    if count >= 300:
        assert found["wake"] == pytest.approx([(scored.stages == "W").sum() / 2] * 3)


def test_partial_answers_check_only_what_they_tell():
    nrem = np.isin(SCORED.stages, ["N1", "N2", "N3"])
    whole = Checked.of(STAGED, audited(STAGED, SCORED)).minutes()
    shallow = Checked.of(STAGED, audited(STAGED, replace(SCORED, stages=np.where(nrem, "NREM", SCORED.stages))))
    assert (shallow.minutes()["n3"].value, shallow.kappa_scheme, codes(shallow)) == (None, "three", ["checks_partial"])
    assert all(shallow.minutes()[name] == pytest.approx(whole[name]) for name in ("total_sleep", "rem", "all_nrem"))
    some = replace(SCORED, stages=np.where(nrem & (SCORED.onsets < 9000), "NREM", SCORED.stages))
    wider = Checked.of(STAGED, audited(STAGED, some)).minutes()["n3"]
    assert wider.low < (SCORED.stages == "N3").sum() / 2 < whole["n3"].high < wider.high


def test_checks_that_the_model_learnt_from_count_as_a_sample_alone_unless_cross_fitted():
    checks = audited(STAGED, SCORED)

    def learnt(answers):
        known = answers.stages != "?"
        right = np.where(known[:, None], SCORED.candidates(SCHEMES["five"]), STAGED.probabilities)
        flags = np.where(known, Flag.USED_FOR_FINETUNING, 0)
        return replace(STAGED, stages=np.where(known, SCORED.stages, STAGED.stages), probabilities=right, flags=flags)

    flattered = Checked.of(learnt(checks.answers), checks)
    assert (codes(flattered), flattered.kappa.value) == (["checks_learnt"], None)
    assert flattered.minutes()["rem"].value == pytest.approx(4 * (checks.answers.stages == "REM").sum())
    folds = [learnt(checks.without_fold(fold, 4)) for fold in range(4)]
    honest = Checked.of(learnt(checks.answers), checks, folds)
    assert (codes(honest), honest.kappa) == ([], Checked.of(STAGED, checks).kappa)
    assert codes(Checked.of(STAGED, checks, folds[::-1])) == ["checks_learnt"]


def test_the_checks_that_would_halve_an_interval():
    few = Checked.of(STAGED, audited(STAGED, SCORED, 60))
    many = Checked.of(STAGED, audited(STAGED, SCORED, 60 + few.epochs_to_halve))
    before, after = (np.ptp(one.minutes()["total_sleep"]) for one in (few, many))
    assert after / before == pytest.approx(0.5, abs=0.1)


@pytest.mark.parametrize(
    ("epochs", "column", "expected"),
    [
        (range(3, 960, 8), "", ["checks_taken_as_random"]),
        (np.random.default_rng(0).choice(960, 100, replace=False), "", ["checks_taken_as_random"]),
        (range(960), "", []),
        (range(240), "", ["checks_not_spread"]),
        (range(800), "", ["checks_not_spread"]),
        (range(0, 480, 4), "", ["checks_not_spread"]),
        ([first + step for first in range(0, 960, 80) for step in range(10)], "", ["checks_not_spread"]),
        (range(0, 960, 200), "", ["too_few_checks"]),
        (range(3, 960, 8), "chosen_by=model", ["checks_chosen_by_model"]),
        (range(3, 960, 8), "blind=no", ["checks_taken_as_random", "checks_not_blind"]),
    ],
)
def test_only_a_spread_sample_that_no_model_chose_gets_an_interval(tmp_path, epochs, column, expected):
    path = write_checks(tmp_path / "night.csv", epochs, *(f",{part}" for part in column.split("=") if part))
    checks = read_checks(path, STAGED)
    assert (codes(checks), checks.epochs.tolist()) == (expected, sorted(epochs))
    accepted = expected[:1] in ([], ["checks_taken_as_random"])
    checked = Checked.of(STAGED, checks)
    assert (checked.minutes()["wake"].low is not None, checked.kappa.value is not None) == (accepted, accepted)


def test_times_that_a_spreadsheet_cut_to_minutes_move_no_check_and_another_hour_is_refused(tmp_path):
    def written(start):
        lines = [f"{30 * at};30;{start + timedelta(seconds=30 * at):%d-%m-%Y %H:%M};W" for at in range(3, 960, 8)]
        (tmp_path / "night.csv").write_text("\n".join(["onset;duration;time;stage", *lines]))
        return tmp_path / "night.csv"

    start = START.replace(day=23, second=20)
    assert read_checks(written(start), replace(STAGED, start=start)).epochs.tolist() == list(range(3, 960, 8))
    with pytest.raises(InputError, match="another recording"):
        read_checks(written(start + timedelta(hours=1)), replace(STAGED, start=start))


def test_suggested_epochs_are_known_by_their_note(tmp_path):
    path = write_checks(tmp_path / "night.csv", epochs := list(range(3, 960, 8)))
    (tmp_path / ".night.csv.json").write_text(json.dumps({"request": {"offset": 0.0}, "epochs": epochs}))
    assert codes(read_checks(path, STAGED)) == ["checks_chosen_by_model"]


def test_an_audit_is_read_at_every_step(tmp_path):
    path = tmp_path / "night.csv"
    epochs = audit_for(path, STAGED, 60).epochs
    assert "too_few_checks" in codes(read_checks(path, STAGED))
    assert codes(read_checks(write_checks(path, epochs[:20], ",chosen_by", ",audit"), STAGED)) == ["audit_unfinished"]
    assert "checks_not_spread" in codes(read_checks(write_checks(path, sorted(epochs)[:30]), STAGED))
    write_checks(path, epochs, scored=SCORED.without(np.isin(np.arange(960), epochs[:3])))
    checked = Checked.of(STAGED, read_checks(path, STAGED))
    assert (checked.epochs, checked.unscorable, codes(checked)) == (60, 3, ["checks_unscorable"])
    assert checked.minutes()["unscorable"].value == pytest.approx(3 / 60 * 480, rel=0.1)
    assert codes(read_checks(path, STAGED.without(STAGED.onsets < 3000))) == ["audit_covers_other_time"]
