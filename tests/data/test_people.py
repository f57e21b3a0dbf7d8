"""Who is who in a cohort, and what its outputs are called."""

import json
import warnings

import edfio
import numpy as np
import pytest

from sleepnet.core.epochs import Inputs
from sleepnet.core.errors import InputError, SleepnetWarning
from sleepnet.data.cohort import list_cohort
from sleepnet.data.dataset import Dataset
from sleepnet.data.manifest import is_free_text
from sleepnet.data.store import prepare_cohort


def write(root, names, codes=None):
    for number, name in enumerate(names):
        (root / name).parent.mkdir(parents=True, exist_ok=True)
        eeg = np.random.default_rng(number).normal(0, 30, 6000)
        edfio.Edf(
            [edfio.EdfSignal(eeg, 100, label="F3-C3", physical_dimension="uV")],
            patient=edfio.Patient(code=codes[number] if codes else "X"),
            annotations=[edfio.EdfAnnotation(0, 60, "Sleep stage W")],
        ).write(root / name)
    return root


@pytest.mark.parametrize(
    ("names", "codes", "sign"),
    [
        (["a.edf", "b.edf", "c.edf"], ["MRN4711", "MRN0815", "MRN4711"], "headers name one patient: a and c"),
        (["ann/a.edf", "ann/b.edf", "bob/c.edf"], None, "folder of their own: a and b"),
        (["ann/1/a.edf", "ann/2/b.edf", "bob/1/c.edf"], None, "folder of their own: a and b"),
        (["p1_night1.edf", "p1_night2.edf", "p2_night1.edf"], None, "only in the night: p1_night1 and p1_night2"),
        (["a.edf", "b.edf", "c.edf"], None, None),
        (["edfs/a.edf", "edfs/b.edf"], ["1", "2"], None),
        (["controls/a.edf", "controls/b.edf", "patients/c.edf"], None, None),
    ],
)
def test_one_person_counted_twice(tmp_path, capsys, names, codes, sign):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        prepare_cohort(Dataset(root=write(tmp_path, names, codes)), Inputs())
    said = [str(one.message) for one in caught if "same person" in str(one.message)]
    assert [sign in message and "MRN" not in message for message in said] == [True] * bool(sign)
    assert "each recording counts as a person" in capsys.readouterr().err


@pytest.fixture
def listed(tmp_path):
    write(tmp_path, ["Doe_Jane.edf", "Doe_Jane again.edf", "Roe.edf"], ["1", "1", "2"])
    (tmp_path / "manifest.csv").write_text(
        "subject,recording,age_years,ward,Remarks,second_scoring\nP1,Doe_Jane.edf,10,A,mother visits,b.txt\n"
        "P1,Doe_Jane again.edf,10,A,,\nP2,Roe.edf,15,B,,\n"
    )
    (tmp_path / "b.txt").write_text("W\nN1\n")
    return tmp_path


def test_a_manifest_gives_codes_and_groups_and_a_second_scoring(listed, recwarn):
    assert [entry.label for entry in list_cohort(listed)] == ["P1_1", "P1_2", "P2"]
    nights = prepare_cohort(Dataset(root=listed, name_by_subject=True), Inputs())
    assert [(night.entry.name, night.entry.groups) for night in nights][1:] == [
        ("P1_2", {"ward": "A"}),
        ("P2", {"ward": "B"}),
    ]
    assert nights[0].part(slice(1, 2)).second_scoring.stages.tolist() == ["N1"]
    assert not [one for one in recwarn if "same person" in str(one.message)]
    (listed / "manifest.csv").unlink()
    with pytest.raises(InputError, match="sleepnet manifest"):
        list_cohort(listed, name_by_subject=True)


def test_choosing_subjects(listed):
    def subjects(**settings):
        return {entry.subject for entry in Dataset(root=listed, **settings).entries()}

    assert subjects(age_group=("9-13 years", "13-18 years")) == {"P1", "P2"}
    assert subjects(age_group="13-18 years") == subjects(exclude=("P1",)) == {"P2"}
    with pytest.raises(InputError, match="'teens'"):
        subjects(age_group=("9-13 years", "teens"))
    with pytest.raises(InputError, match="'P3'"):
        subjects(exclude=("P3",))


def test_free_text_is_told_from_groups():
    assert is_free_text("extra", ["Jane slept badly after the visit of her mother", "", ""])
    assert is_free_text("extra", ["lead loose", "mum present", "very restless", "fever spike"])
    assert not is_free_text(
        "diagnosis", ["traumatic brain injury", "sepsis", "traumatic brain injury", "post cardiac surgery"]
    )
    assert not is_free_text("bed", ["A1", "A2", "B1", "B2"])


@pytest.mark.parametrize(
    ("unit", "days"),
    [("hour", 2), ("d", 48), ("wk", 336), ("mo", 1461), ("Months", 1461), ("year", 17532), (None, 17532)],
)
def test_bids_ages(tmp_path, unit, days):
    write(tmp_path, [f"sub-1/ses-{session}/eeg/sub-1_ses-{session}_eeg.edf" for session in "ab"])
    (tmp_path / "participants.tsv").write_text("participant_id\tage\nsub-1\t48\n")
    (tmp_path / "participants.json").write_text(json.dumps({"age": {"Units": unit} if unit else {}}))
    (tmp_path / "sub-1/sub-1_sessions.tsv").write_text("session_id\tage\nses-a\tn/a\nses-b\t96\n")
    assert [entry.age_days for entry in list_cohort(tmp_path)] == pytest.approx([days, 2 * days])
    (tmp_path / "sessions.json").write_text(json.dumps({"age": {"Units": "days"}}))
    assert list_cohort(tmp_path)[1].age_days == 96


def test_a_description_may_give_the_unit_of_age(tmp_path):
    write(tmp_path, ["sub-1/eeg/sub-1_eeg.edf"])
    (tmp_path / "participants.tsv").write_text("participant_id\tage\nsub-1\t6\n")
    (tmp_path / "participants.json").write_text(json.dumps({"age": {"Description": "Age in weeks"}}))
    assert list_cohort(tmp_path)[0].age_days == 42


def test_an_unknown_unit_of_age_is_not_taken_for_years(tmp_path):
    write(tmp_path, ["sub-1/eeg/sub-1_eeg.edf"])
    (tmp_path / "participants.tsv").write_text("participant_id\tage\nsub-1\t38\n")
    (tmp_path / "participants.json").write_text(json.dumps({"age": {"Units": "weeks postmenstrual"}}))
    with pytest.warns(SleepnetWarning, match="not used"):
        assert list_cohort(tmp_path)[0].age_days is None


def test_sleep_edf_gives_the_subjects_and_the_study_asked_for(tmp_path, monkeypatch):
    write(
        tmp_path,
        ["sleep-cassette/SC4191E0-PSG.edf", "sleep-cassette/SC4201E0-PSG.edf", "sleep-telemetry/ST7011J0-PSG.edf"],
    )
    monkeypatch.setattr("sleepnet.data.sleep_edf.fetch_sleep_edf", lambda subjects: tmp_path)

    def subjects(**settings):
        return [entry.subject for entry in Dataset(name="sleep_edf", **settings).entries()]

    assert subjects(subjects=20) == subjects() == ["SC419"]
    assert subjects(subjects=78) == subjects(root=tmp_path) == ["SC419", "SC420"]
    assert subjects(root=tmp_path / "sleep-telemetry") == subjects(root=tmp_path, study="telemetry") == ["ST701"]
    assert len(subjects(root=tmp_path, study="both")) == 3


def test_inspect_describes_a_manifest_and_other_commands_name_its_kind(listed, cli):
    described = json.loads(cli("inspect", listed / "manifest.csv", "--json").out)
    assert (described["kind"], described["subjects"], len(described["recordings"])) == ("manifest", ["P1", "P2"], 3)
    assert "is a cohort's manifest, not a scoring" in cli("compare", listed / "manifest.csv", listed / "b.txt").err


def test_the_drafted_manifest_can_number_its_subjects(tmp_path, cli):
    assert cli("manifest", write(tmp_path, ["Doe.edf", "ward/Roe.edf"]), "--number").status == 0
    assert [(entry.subject, entry.name) for entry in list_cohort(tmp_path)] == [("S01", "Doe"), ("S02", "Roe")]
