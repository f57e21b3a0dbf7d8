import json

import numpy as np
import pytest
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from sleepnet.analysis.aeeg.cycling import VERDICTS, CyclingFeatures
from sleepnet.analysis.aeeg.svm import (
    CLASSES,
    CyclingSvm,
    LabelledSections,
    patient_folds,
    read_labelled_sections,
    train_cycling_svm,
)
from sleepnet.core.errors import InputError, SleepnetWarning

HEADER = "subject,changes,cycles,lower_margin_sd_uv,lower_margin_approximate_entropy,label"


def labelled(apart, count=150):
    random = np.random.default_rng(0)
    grades = random.integers(0, 3, count)
    features = (random.normal(size=(count, 4)) + apart * grades[:, None]) * (4, 2, 1, 0.1)
    return LabelledSections(None, (np.arange(count) // 10).astype(str), features, np.array(VERDICTS)[grades]), grades


@pytest.mark.parametrize("count", [2, 3])
def test_the_saved_svm_decides_as_scikit_learn_does(tmp_path, count):
    table, grades = labelled(1.0)
    svm, validation = train_cycling_svm(table, count)
    svm.save(tmp_path / "m.json", validation)
    reference = make_pipeline(StandardScaler(), SVC(kernel="linear", break_ties=True))
    expected = reference.fit(table.features, np.minimum(grades, count - 1)).predict(table.features)
    loaded = CyclingSvm.load(tmp_path / "m.json")
    assert [loaded.verdict(CyclingFeatures(*row)) for row in table.features] == [CLASSES[count][i] for i in expected]
    assert validation["accuracy"] > 0.7 and np.sum(validation["confusion"]) == 150


def test_features_that_say_nothing_score_at_chance():
    assert train_cycling_svm(labelled(0.0)[0])[1]["balanced_accuracy"] < 0.45


def test_no_patient_is_on_both_sides_of_a_fold():
    table, grades = labelled(1.0)
    folds = patient_folds(grades, table.subjects)
    assert sorted(np.concatenate([test for _, test in folds])) == list(range(150))
    assert not any(set(table.subjects[train]) & set(table.subjects[test]) for train, test in folds)


def test_one_patient_cannot_be_cross_validated():
    with pytest.raises(InputError, match="from 1 patient,"):
        train_cycling_svm(labelled(1.0, 10)[0])


def test_labels_are_read_as_people_write_them(tmp_path):
    labels = ["None", "no SWC present", "Imminent/immature SWC", "SWC present", "", "0", "1", "2"]
    rows = [HEADER.replace(",", ";"), *(f"A;4;2;1,5;0,3;{label}" for label in labels), "A;;;;;present"]
    (tmp_path / "t.csv").write_text("\n".join(rows), encoding="utf-16")
    with pytest.warns(SleepnetWarning, match="left out 1"):
        table = read_labelled_sections(tmp_path / "t.csv")
    assert table.labels.tolist() == ["none", "none", "immature", "present", *VERDICTS]
    assert table.features[0].tolist() == [4, 2, 1.5, 0.3]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no column 'label'"),
        (HEADER, "no labelled CNV section"),
        (f"{HEADER}\nA,1,1,1,1,maybe", "line 2: 'maybe'"),
        (f"{HEADER}\nA,1,x,1,1,none", "line 2: 'x'"),
        (f"{HEADER}\n,1,1,1,1,none", "subject is empty"),
    ],
)
def test_bad_tables_are_refused(tmp_path, text, cause):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=cause):
        read_labelled_sections(tmp_path / "t.csv")


@pytest.mark.parametrize("damage", [{"format_version": 2}, {"weights": [1]}, {"intercepts": [None]}, {"classes": 3}])
def test_a_damaged_or_newer_model_is_refused(tmp_path, damage):
    path = tmp_path / "m.json"
    CyclingSvm(CLASSES[2], np.ones((1, 4)), np.zeros(1)).save(path, {})
    path.write_text(json.dumps(json.loads(path.read_text()) | damage))
    with pytest.raises(InputError, match=r"damaged|Upgrade"):
        CyclingSvm.load(path)
