import json
import os
import sys
import warnings
from collections import Counter

import edfio
import numpy as np
import openpyxl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from sleepnet.core.errors import InputError, SleepnetWarning
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import SCHEMES
from sleepnet.data.cohort import list_cohort
from sleepnet.io.hypnogram_files import write_hypnogram

pytestmark = pytest.mark.filterwarnings("error")

STAGES = "onset\tduration\tstage\n0\t30\tW\n30\t30\tN1\n"


@pytest.fixture
def put(tmp_path):
    """Write a text file, or without text a minute of EDF."""

    def write(name, text=None, annotations=None):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        if text is None:
            notes = [edfio.EdfAnnotation(*one) for one in annotations] if annotations else None
            edfio.Edf([edfio.EdfSignal(np.zeros(60), 1)], annotations=notes).write(path)
        else:
            path.write_text(text, encoding="utf-8")
        return path

    return write


def scorings(root):
    return {entry.name: entry.scoring and entry.scoring.relative_to(root).as_posix() for entry in list_cohort(root)}


def test_scorings_are_found_inside_beside_and_in_their_own_folder(tmp_path, put):
    put("inside.EDF", annotations=[(0, 60, "Sleep stage W")])
    put("p1.edf", annotations=[(12.3, None, "awake")])
    put("p1.txt", "Slept badly, and so did the nurse.\n")
    put("P1-nsrr.tsv", STAGES)
    put("p10.edf")
    put("Sleep profile - p10.txt", STAGES)
    put("p11.edf")
    put("annotations/p11.tsv", STAGES)
    put("bed4/export.edf")
    put("bed4/hypnogram.txt", "0\n1\n")
    put("bed5/export.edf")
    put("._p1.edf", "resource fork")
    assert scorings(tmp_path) == {
        "inside": "inside.EDF",
        "p1": "P1-nsrr.tsv",
        "p10": "Sleep profile - p10.txt",
        "p11": "annotations/p11.tsv",
        "bed4_export": "bed4/hypnogram.txt",
        "bed5_export": None,
    }
    assert len({entry.subject for entry in list_cohort(tmp_path)}) == 6


def test_one_scoring_in_two_formats_is_fine_and_two_scorings_are_not(tmp_path, put):
    for name in "ab":
        put(f"{name}.edf")
        put(f"{name}.tsv", STAGES)
        put(f"{name}_stages.txt", "W\nN1\n")
    assert scorings(tmp_path) == {"a": "a.tsv", "b": "b.tsv"}
    for name in "ab":
        put(f"{name}_stages.txt", "W\nN2\n")
    with pytest.raises(InputError, match=r"(?s)2 problems.*a\.tsv, a_stages\.txt.*b\.tsv, b_stages\.txt"):
        list_cohort(tmp_path)


def test_a_models_stages_are_not_taken_for_a_scorers_unnoticed(tmp_path, put):
    put("a.edf")
    staged = Hypnogram.of(["W", "SLEEP"], scheme=SCHEMES["two"])
    write_hypnogram(staged, tmp_path / "run" / "a.csv")
    assert scorings(tmp_path) == {"a": None}
    write_hypnogram(staged, tmp_path / "a.csv")
    with pytest.warns(SleepnetWarning, match="written by a model"):
        assert scorings(tmp_path) == {"a": "a.csv"}
    put("a.tsv", STAGES)
    assert scorings(tmp_path) == {"a": "a.tsv"}


def test_a_technicians_notes_do_not_hide_the_scoring_beside_them(tmp_path, put):
    put("a.edf", annotations=[(12.3, None, "Stage 2")])
    put("b.edf", annotations=[(12.3, None, "Stage 2 again")])
    put("a.tsv", STAGES), put("b.tsv", STAGES)
    assert scorings(tmp_path) == {"a": "a.tsv", "b": "b.tsv"}


def test_a_scoring_beside_that_differs_from_the_one_inside(tmp_path, put):
    put("a.edf", annotations=[(0, 60, "Sleep stage W")])
    put("a.txt", "W\nW\n")
    assert scorings(tmp_path) == {"a": "a.edf"}
    put("a.txt", "W\nN1\n")
    with pytest.warns(SleepnetWarning, match=r"a\.txt beside it gives others"):
        assert scorings(tmp_path) == {"a": "a.edf"}


def test_bids_events_overrule_the_stages_inside(tmp_path, put):
    put("sub-1/eeg/sub-1_task-sleep_eeg.edf", annotations=[(0, 60, "Sleep stage W")])
    events = put("sub-1/eeg/sub-1_task-sleep_events.tsv", STAGES)
    assert list_cohort(tmp_path)[0].scoring == events


def test_no_folder_and_an_empty_one(tmp_path):
    with pytest.raises(InputError, match="does not exist"):
        list_cohort(tmp_path / "nowhere")
    with pytest.raises(InputError, match="holds no recordings"):
        list_cohort(tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_manifest_as_a_spreadsheet_saves_it(tmp_path, put, encoding):
    first, second, third, scoring = put("edf/a.edf"), put("edf/B.EDF"), put("c.edf"), put("scores/é.tsv", STAGES)
    text = (
        "Cohort of 2024;;;;\r\n;;;;\r\n Subject ;RECORDING;Scoring;Age (years);Ward\r\n"
        "007;edf\\a.edf;Scores\\é.tsv;1,5;Zoë\r\n;;;;\r\n007;D:\\study\\edf\\b.edf;;;\r\n012;c;n/a;0;North\r\n;;;;\r\n"
    )
    (tmp_path / "Manifest.CSV").write_bytes(text.encode(encoding))
    entries = list_cohort(tmp_path)
    assert [entry.subject for entry in entries] == ["007", "007", "012"]
    assert all(entry.recording.samefile(path) for entry, path in zip(entries, [first, second, third], strict=True))
    assert entries[0].scoring.samefile(scoring)
    assert [entry.age_days for entry in entries] == [1.5 * 365.25, None, 0]
    assert [entry.groups for entry in entries] == [{"ward": "Zoë"}, {}, {"ward": "North"}]


def test_a_workbook_keeps_the_zeros_that_it_shows(tmp_path, put):
    put("a.edf")
    book = openpyxl.Workbook()
    for row in (["subject", "recording", "age_days"], [7, "a.edf", 40]):
        book.active.append(row)
    book.active["A2"].number_format = "000"
    book.save(tmp_path / "manifest.xlsx")
    assert [(entry.subject, entry.age_days) for entry in list_cohort(tmp_path)] == [("007", 40)]


def test_units_totals_and_two_spellings_of_an_accent(tmp_path, put):
    put("a.edf"), put("b.edf")
    put("manifest.csv", "subject,recording,age_days\n,,[d]\n\u00e91,a.edf,3\ne\u03011,b.edf,4\nTotal,2,7\n")
    assert [(entry.subject, entry.age_days) for entry in list_cohort(tmp_path)] == [("é1", 3), ("é1", 4)]


@settings(max_examples=200, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.sampled_from(["utf-8", "utf-16"]), st.randoms(use_true_random=True))
def test_a_damaged_manifest_lists_real_files_or_raises_the_input_error(tmp_path, put, encoding, random):
    put("a.edf"), put("edf/b.edf"), put("a.tsv", STAGES)
    text = 'Cohort\nsubject,recording,scoring,age_years,ward\n007,a.edf,a.tsv,1.5,"North, 2"\n8,edf\\b.edf,,3,Zoë\n'
    content = bytearray(text.encode(encoding))
    for _ in range(random.randint(0, 4)):
        at = random.randrange(len(content) + 1)
        noise = random.choice([random.randbytes(1), bytes([random.choice(b'09-.,;:"\t\n #/\\~')]), b""])
        content[at : at + random.choice([0, 1, 1, 12])] = noise
    (tmp_path / "manifest.csv").write_bytes(content[: random.choice([None, random.randrange(len(content) + 1)])])
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SleepnetWarning)
            entries = list_cohort(tmp_path)
    except InputError as error:
        assert "manifest.csv" in str(error)
    else:
        assert all(entry.subject and entry.recording.is_file() for entry in entries)


def test_every_fault_of_a_manifest_is_listed_at_once(tmp_path, put):
    for name in "abcd":
        put(f"{name}.edf")
    rows = ["1,gone.edf,3", "2,a.edf,2019-04-01", ",b.edf,3", "4,c.edf,3", "5,c.edf,3", "6,d.edf,1,5", "7,,3"]
    put("manifest.csv", "\n".join(["subject,recording,age_years", *rows]))
    with pytest.raises(InputError) as refusal:
        list_cohort(tmp_path)
    faults = ["2: the recording file 'gone.edf'", "3: its age_years is a date", "4: its subject is empty"]
    for fault in [*faults, "6: c.edf is listed on line 5", "7: it has more cells", "8: it names no recording"]:
        assert f"line {fault}" in str(refusal.value)
    assert "2019" not in str(refusal.value).replace(str(tmp_path), "")


@pytest.mark.parametrize(
    ("column", "value"),
    [
        *((name, "Jansen") for name in ("Name", "patient_name", "First name", "Surname", "Achternaam", "patient")),
        *((name, "43556") for name in ("DOB", "Date of birth", "birth_date", "Geboortedatum", "MRN")),
        ("remark", "01-04-2019"),
    ],
)
def test_names_and_birth_dates_become_no_groups(tmp_path, put, column, value):
    put("a.edf")
    put("manifest.csv", f"subject,recording,{column},site name,birth weight\n1,a.edf,{value},North,low\n")
    with pytest.warns(SleepnetWarning, match="not grouped by") as caught:
        entries = list_cohort(tmp_path)
    assert entries[0].groups == {"site name": "North", "birth weight": "low"}
    assert value not in repr(entries) + str(caught[0].message)


def test_one_person_in_two_letter_cases(tmp_path, put):
    put("a.edf"), put("b.edf")
    put("manifest.csv", "subject,recording\nP01,a.edf\np01,b.edf\n")
    with pytest.warns(SleepnetWarning, match="one person"):
        assert [entry.subject for entry in list_cohort(tmp_path)] == ["P01", "P01"]


def test_an_age_without_a_unit_is_not_guessed(tmp_path, put):
    put("a.edf")
    put("manifest.csv", "subject,recording,age\n1,a.edf,6\n")
    with pytest.warns(SleepnetWarning, match="age_years or age_days"):
        assert list_cohort(tmp_path)[0].age_days is None


def test_bids(tmp_path, put):
    put("participants.tsv", "participant_id\tage\tsex\nsub-01\t6\tF\nsub-02\tn/a\tn/a\n")
    put("participants.json", json.dumps({"age": {"Units": "months"}}))
    for stem in ("sub-01/ses-1/eeg/sub-01_ses-1", "sub-01/ses-2/eeg/sub-01_ses-2", "sub-02/ses-1/eeg/sub-02_ses-1"):
        put(f"{stem}_task-sleep_eeg.edf")
        put(f"{stem}_task-sleep_eeg.json", json.dumps({"SamplingFrequency": 1, "HardwareFilters": [0, 35]}))
        put(f"{stem}_task-sleep_events.tsv", STAGES)
    put("derivatives/clean/sub-01/eeg/sub-01_task-sleep_eeg.edf")
    entries = list_cohort(tmp_path)
    assert [(entry.subject, entry.age_days) for entry in entries] == [("sub-01", 182.625)] * 2 + [("sub-02", None)]
    assert [entry.scoring.name for entry in entries] == [entry.name[:-3] + "events.tsv" for entry in entries]
    assert [entry.groups for entry in entries] == [{"sex": "F", "ses": "1"}, {"sex": "F", "ses": "2"}, {"ses": "1"}]


def test_real_cohorts(real_data):
    assert [entry.scoring == entry.recording for entry in list_cohort(real_data / "ucddb")] == [True] * 19
    entries = list_cohort(real_data / "slpdb")
    assert (len(entries), len(Counter(entry.subject for entry in entries))) == (14, 12)
    assert (entries[0].name, entries[0].recording, entries[0].beats.name) == ("slp01a", None, "slp01a_beats.csv")


@pytest.mark.skipif(sys.platform != "linux", reason="other systems allow no such name")
@pytest.mark.filterwarnings("ignore::sleepnet.SleepnetWarning")
def test_a_file_name_in_latin_1_is_staged_drafted_and_found_again(tmp_path, cli, night):
    (tmp_path / "ward").mkdir()
    (tmp_path / "ward" / os.fsdecode(b"Ren\xe9e.edf")).symlink_to(night)
    assert cli("manifest", tmp_path / "ward").status == 0
    assert [entry.subject for entry in list_cohort(tmp_path / "ward")] == ["Renée"]
    assert cli("stage", "pretrained", tmp_path / "ward", "--out", tmp_path / "staged").status == 0
    assert (tmp_path / "staged" / "Renée.csv").is_file()
