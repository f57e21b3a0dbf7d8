"""The public cohorts, on made files in the layouts of their downloads."""

import json

import numpy as np
import pytest

import sleepnet
from sleepnet.core.errors import InputError, SleepnetWarning
from sleepnet.data.cohort import list_cohort
from sleepnet.data.dataset import Dataset
from sleepnet.io.channels.selection import find_channel, find_eeg
from tests.support import write_edf

STAGES = ["W", "W", "N1", "N2", "N2", "N3", "N3", "REM"]
CONCEPTS = {
    "W": "Wake|0",
    "N1": "Stage 1 sleep|1",
    "N2": "Stage 2 sleep|2",
    "N3": "Stage 3 sleep|3",
    "REM": "REM sleep|5",
}
XML = (
    "<PSGAnnotation><EpochLength>30</EpochLength><ScoredEvents>"
    + "".join(
        f"<ScoredEvent><EventType>Stages|Stages</EventType><EventConcept>{CONCEPTS[stage]}</EventConcept>"
        f"<Start>{30 * at}</Start><Duration>30</Duration></ScoredEvent>"
        for at, stage in enumerate(STAGES)
    )
    + "</ScoredEvents></PSGAnnotation>"
)
TSV = "onset\tduration\tdescription\n" + "".join(
    f"{30 * at}\t30\tSleep stage {one[:2].replace('RE', 'R')}\n" for at, one in enumerate(STAGES)
)
NCH_AGES = "STUDY_PAT_ID,SLEEP_STUDY_ID,AGE_AT_SLEEP_STUDY_DAYS\n10,2,1461\n10,1,730.5\n13,7,0\n"
STAMPS = "epoch,sleep_stage,sample_stamp_start,sample_stamp_end\n" + "".join(
    f"{at + 1},{stage},{3000 * at + 1},{3000 * at + 3000}\n" for at, stage in enumerate(STAGES)
)


def nsrr(*paths):
    scorings = {f"polysomnography/annotations-events-nsrr/{path}-nsrr.xml": XML for path in paths}
    return scorings | {f"polysomnography/edfs/{path}.edf": None for path in paths}


# The files (None is a recording), the channels, the weight of each in C4-M1, and each recording's subject and age.
COHORTS = {
    "nch": (
        {
            f"SLEEP_DATA/{stem}.{end}": text
            for stem in ("10_1", "10_2", "13_7")
            for end, text in (("edf", None), ("tsv", TSV))
        }
        | {"Health_Data/SLEEP_STUDY.csv": NCH_AGES},
        ["EEG F3-M2", "EEG C4-M1", "EOG LOC-M2"],
        {"EEG C4-M1": 1},
        [("10", 2), ("10", 4), ("13", 0)],
    ),
    "chat": (
        nsrr(
            "baseline/chat-baseline-300001",
            "baseline/nonrandomized/chat-baseline-nonrandomized-300002",
            "followup/chat-followup-300001",
        )
        | {"datasets/chat-harmonized-dataset-0.1.csv": "nsrrid,vnum,nsrr_age\n300001,3,6\n300001,10,7\n300002,3,9\n"},
        ["C3", "C4", "M1", "M2", "E1", "E2"],
        {"C4": 1, "M1": -1},
        [("300001", 6), ("300002", 9), ("300001", 7)],
    ),
    "ccshs": (
        nsrr("ccshs-trec-1800001", "ccshs-trec-1800002")
        | {"datasets/ccshs-trec-dataset-0.7.csv": "nsrrid,age\n1800001,17.5\n1800002,18\n"},
        ["C3", "C4", "A1", "A2", "LOC", "ROC", "EMG1", "EMG2", "EMG3"],
        {"C4": 1, "A1": -1},
        [("1800001", 17.5), ("1800002", 18)],
    ),
    "shhs": (
        nsrr("shhs1/shhs1-200001", "shhs2/shhs2-200001")
        | {
            "datasets/shhs1-dataset-0.2.csv": "nsrrid,age_s1\n200001,55\n",
            "datasets/shhs2-dataset-0.2.csv": "nsrrid,age_s1,age_s2\n200001,55,60\n",
        },
        ["EEG(sec)", "EOG(L)", "EOG(R)", "EEG"],
        {"EEG": 1},
        [("200001", 55), ("200001", 60)],
    ),
    "mesa": (
        nsrr("mesa-sleep-0001") | {"datasets/mesa-sleep-dataset-0.6.csv": "mesaid,sleepage5c\n1,70\n"},
        ["EOG-L", "EOG-R", "EEG1", "EEG2", "EEG3"],
        {"EEG3": 1},
        [("0001", 70)],
    ),
    "bch": (
        {
            f"sub-I1/ses-{n}/eeg/sub-I1_ses-{n}_{end}": text
            for n in (1, 2)
            for end, text in (("task-PSG_eeg.edf", None), ("sleepannotations.csv", STAMPS))
        }
        | {"Demographics.csv": "BIDS,Session,AgeDays\nsub-I1,1,365.25\nsub-I1,2,1461\n"},
        ["C3", "C4", "M1", "M2"],
        {"C4": 1, "M1": -1},
        [("sub-I1", 1), ("sub-I1", 4)],
    ),
}


@pytest.fixture(scope="module")
def downloads(tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("downloads"), np.random.default_rng(0)
    for name, (files, labels, _, _) in COHORTS.items():
        for file, text in files.items():
            (path := folder / name / file).parent.mkdir(parents=True, exist_ok=True)
            if text is None:
                write_edf(path, {label: random.normal(0, 20, 3000 * len(STAGES)) for label in labels}, rate=100)
            else:
                path.write_text(text)
    return folder


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", COHORTS)
def test_a_download_gives_people_ages_stages_and_the_central_lead(name, downloads):
    _, labels, weights, people = COHORTS[name]
    entries = Dataset(name, downloads / name).entries()
    assert [(entry.subject, entry.age_days / 365.25) for entry in entries] == people
    recording = sleepnet.read_recording(entries[0].recording)
    scoring = sleepnet.read_scoring(entries[0].scoring, recording)
    assert (scoring.first_onset, scoring.stages.tolist()) == (0, STAGES)
    assert {labels[index]: weight for index, weight in find_eeg(recording, "C4-M1").leads} == weights


def test_the_eye_and_the_chin_are_derived_from_single_electrodes(downloads):
    recording = sleepnet.read_recording(Dataset("ccshs", downloads / "ccshs").entries()[0].recording)
    assert find_channel(recording, "eog", "E1-M2").name == "LOC - A2"
    assert find_channel(recording, "emg").name == "EMG1 - EMG2"


def test_the_tables_are_found_beside_the_root(downloads):
    assert Dataset("mesa", downloads / "mesa" / "polysomnography").entries()[0].age_days == 70 * 365.25


def test_a_folder_that_is_another_cohort_is_named(downloads):
    with pytest.raises(InputError, match=r"not a download of CHAT.*1 EDF files.*use dataset=mesa"):
        Dataset("chat", downloads / "mesa").entries()
    with pytest.warns(SleepnetWarning, match="use dataset=chat"):
        assert all(entry.scoring for entry in list_cohort(downloads / "chat"))


def test_several_cohorts_keep_their_people_apart_and_their_weights(downloads):
    roots = {"nch": downloads / "nch", "chat": downloads / "chat", "mesa": None}
    entries = Dataset("several", roots=roots, weights={"chat": 2}, exclude=("nch-13",)).entries()
    assert {(one.subject, one.groups["cohort"], one.weight) for one in entries} == {
        ("nch-10", "nch", 1),
        ("chat-300001", "chat", 2),
        ("chat-300002", "chat", 2),
    }
    with pytest.raises(InputError, match="in both"), pytest.warns(SleepnetWarning, match="dataset=nch"):
        Dataset("several", roots={"nch": downloads / "nch", "own": downloads / "nch" / "SLEEP_DATA"}).entries()


@pytest.mark.filterwarnings("ignore::sleepnet.SleepnetWarning")
def test_one_cohort_is_left_out_at_a_time(downloads, tmp_path, no_report):
    roots = [f"dataset.roots.{name}={downloads / name}" for name in ("nch", "chat", "ccshs")]
    settings = ("experiment=children", *roots, "model=decision_tree", "folds.test=[ccshs,nch]")
    metrics = sleepnet.train(*settings, out=tmp_path)
    folds = metrics["folds"]
    assert [fold["test"] for fold in folds] == [["ccshs-1800001", "ccshs-1800002"], ["nch-10", "nch-13"]]
    assert {one.split("-")[0] for one in folds[0]["train"] + folds[0]["validation"]} == {"nch", "chat"}
    assert all(group in json.dumps(metrics["variants"]) for group in ('"ccshs"', '"13-18 years"'))
