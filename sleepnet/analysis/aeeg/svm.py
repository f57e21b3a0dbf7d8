"""Van der Steen's linear SVM for sleep-wake cycling: training, cross-validation by patient, and its JSON file."""

import json
import re
import warnings
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from sleepnet.analysis.aeeg.cycling import VERDICTS, CyclingFeatures, rule_verdict
from sleepnet.core.errors import InputError, warn
from sleepnet.evaluation.metrics import confusion_matrix, kappa, number
from sleepnet.io.opening import is_recording
from sleepnet.io.outputs import write_json
from sleepnet.io.tables.reading import MISSING, Row, not_a_number, parse_number, read_sheets
from sleepnet.io.tables.text import plain_words, quoted, read_bytes
from sleepnet.io.versions import check_version

_WAY_OUT = "Add a column 'label' to the table that `sleepnet aeeg` writes, with none, immature or present."
_LABELS = {
    "none": r"none|no|absent|false|(no|without) (swc|cycling)( present)?",
    "immature": r"(imminent|immature|imminent immature)( swc)?",
    "present": r"(swc )?present|yes|true|swc|cycling|(developed|mature|some)( swc)?",
}
FORMAT_VERSION = 1
KIND = "sleepnet aEEG cycling SVM"
FOLDS = 5
CLASSES = {2: ("none", "present"), 3: VERDICTS}


class LabelledSections(NamedTuple):
    path: Path
    subjects: NDArray[np.str_]
    features: NDArray[np.float64]  # (sections, 4), as in CyclingFeatures
    labels: NDArray[np.str_]  # none, immature or present


def read_labelled_sections(path: Path) -> LabelledSections:
    """Read the labelled rows of a table of sections. Warn of, and leave out, those excluded or not CNV."""
    if path.is_dir() or is_recording(path):
        raise InputError(f"{path} is not a table of labelled sections, which --train needs. {_WAY_OUT}")
    header, *rows = [row for sheet in read_sheets(path)[:1] for row in sheet if any(row.cells)] or [Row(1, [])]
    names = [plain_words(cell).replace(" ", "_") for cell in header.cells]

    def column(*choices: str) -> int:
        if not (found := [names.index(choice) for choice in choices if choice in names]):
            raise InputError(f"{path} has no column '{choices[0]}'. {_WAY_OUT}")
        return found[0]

    label, subject = column("label", "swc"), column("subject", "patient", "recording")
    features = [column(name) for name in CyclingFeatures._fields]
    background = names.index("background") if "background" in names else None
    labelled = [row for row in rows if row.cell(label).lower() not in MISSING - {"none"}]
    kept = [row for row in labelled if any(map(row.cell, features)) and row.cell(background).upper() in ("", "CNV")]
    if len(kept) < len(labelled):
        warn(f"{path}: left out {len(labelled) - len(kept)} labelled sections that were excluded or are not CNV.")
    if not kept:
        raise InputError(f"{path} has no labelled CNV section. {_WAY_OUT}")
    if nameless := [row.line for row in kept if not row.cell(subject)]:
        raise InputError(f"{path}, line {nameless[0]}: the subject is empty. Fill it in, as folds go by patient.")
    # Numbers are read as grades: 0 and 1, or 0, 1 and 2.
    graded = any(parse_number(row.cell(label)) == 2 for row in kept)
    grades = dict(enumerate(("none", "immature", "present") if graded else ("none", "present")))
    if graded and not any(parse_number(row.cell(label)) == 0 for row in kept):
        grades = {}  # 1 and 2 alone could mean anything
    return LabelledSections(
        path,
        np.array([row.cell(subject).casefold() for row in kept]),
        np.array([[_number(path, row, place) for place in features] for row in kept]),
        np.array([_label(path, row, label, grades) for row in kept]),
    )


def _number(path: Path, row: Row, column: int) -> float:
    if (value := parse_number(row.cell(column))) is None or abs(value) > 1e9:
        raise not_a_number(path, row, column, "a number that a cycling feature can be")
    return value


def _label(path: Path, row: Row, column: int, grades: dict[int, str]) -> str:
    cell = row.cell(column)
    for label, pattern in _LABELS.items():
        numbered = any(parse_number(cell) == grade for grade, name in grades.items() if name == label)
        if numbered or re.fullmatch(pattern, plain_words(cell)):
            return label
    raise InputError(f"{path}, line {row.line}: {quoted(cell)} is not a label. Write none, immature or present.")


@dataclass(frozen=True, eq=False)
class CyclingSvm:
    """A plane for each pair of classes, positive on the side of the later one. The pairs vote."""

    classes: tuple[str, ...]
    weights: NDArray[np.float64]  # (pairs, 4), for the features as they are: standardisation is folded in
    intercepts: NDArray[np.float64]

    @classmethod
    def fit(cls, features: NDArray[np.float64], labels: NDArray[np.intp], classes: tuple[str, ...]) -> Self:
        from sklearn.preprocessing import StandardScaler
        from sklearn.svm import SVC

        scaler = StandardScaler().fit(features)
        pairs = list(combinations(range(len(classes)), 2))
        weights, intercepts = np.zeros((len(pairs), features.shape[1])), np.zeros(len(pairs))
        for place, (earlier, later) in enumerate(pairs):
            if earlier in labels and later in labels:
                both = np.isin(labels, (earlier, later))
                svm = SVC(kernel="linear", C=1.0).fit(scaler.transform(features[both]), labels[both])
                weights[place] = svm.coef_[0] / scaler.scale_
                intercepts[place] = svm.intercept_[0] - weights[place] @ scaler.mean_
            else:  # a training fold may lack a class, which then never wins
                intercepts[place] = 1 if later in labels else -1
        return cls(classes, weights, intercepts)

    def scores(self, features: NDArray[np.float64]) -> NDArray[np.float64]:
        """Count the votes per class, plus less than half a vote for the distances, which settles ties."""
        votes, distances = np.zeros((2, len(features), len(self.classes)))
        pairs = combinations(range(len(self.classes)), 2)
        for pair, side in zip(pairs, (features @ self.weights.T + self.intercepts).T, strict=True):
            votes[:, pair] += np.stack([side <= 0, side > 0], axis=1)
            distances[:, pair] += np.stack([-side, side], axis=1)
        return votes + np.arctan(distances) / 4

    def verdict(self, features: CyclingFeatures) -> str:
        return self.classes[self.scores(np.array([features], dtype=np.float64)).argmax()]

    def save(self, path: Path, validation: dict[str, Any]) -> None:
        content = {"kind": KIND, "format_version": FORMAT_VERSION, "classes": self.classes}
        content |= {"features": CyclingFeatures._fields, "weights": self.weights.tolist()}
        write_json(path, content | {"intercepts": self.intercepts.tolist(), "cross_validation": validation})

    @classmethod
    def load(cls, path: Path) -> Self:
        refusal = InputError(f"{path} is not a cycling model, or is damaged. Make one with `sleepnet aeeg --train`.")
        text = read_bytes(path, megabytes=50)
        try:
            content = json.loads(text)
            known = content["kind"] == KIND
        except (ValueError, KeyError, TypeError, RecursionError):
            known = False
        if not known:
            raise refusal
        check_version(path, "cycling model", content.get("format_version"), FORMAT_VERSION)
        try:
            classes, names = tuple(content["classes"]), tuple(content["features"])
            pairs = len(classes) * (len(classes) - 1) // 2
            weights = np.array(content["weights"], dtype=np.float64).reshape(pairs, len(names))
            intercepts = np.array(content["intercepts"], dtype=np.float64).reshape(pairs)
        except (ValueError, KeyError, TypeError, OverflowError):
            raise refusal from None
        finite = np.isfinite(weights).all() and np.isfinite(intercepts).all()
        if classes not in CLASSES.values() or names != CyclingFeatures._fields or not finite:
            raise refusal
        return cls(classes, weights, intercepts)


def train_cycling_svm(table: LabelledSections, class_count: int | None = None) -> tuple[CyclingSvm, dict[str, Any]]:
    """Fit the SVM on every section, and return it with its scores in cross-validation by patient.

    With two classes, immature cycling counts as present. The default is three if the table has all three.
    """
    classes = CLASSES[class_count or max(len(set(table.labels)), 2)]

    def numbered(verdicts: Any) -> NDArray[np.intp]:
        return np.minimum([VERDICTS.index(verdict) for verdict in verdicts], len(classes) - 1)

    labels = numbered(table.labels)
    for index, name in enumerate(classes):
        if (patients := len(set(table.subjects[labels == index]))) < 2:
            merging = ", or use --classes 2" if name == "immature" else ""
            raise InputError(
                f"{table.path} has '{name}' sections from {patients} patient{'s' * (patients != 1)}, and "
                f"cross-validation by patient needs two or more. Label more patients{merging}."
            )
    folds = patient_folds(labels, table.subjects)
    scores = np.empty((len(labels), len(classes)))
    for train, test in folds:
        scores[test] = CyclingSvm.fit(table.features[train], labels[train], classes).scores(table.features[test])
    by_rule = numbered(rule_verdict(CyclingFeatures(0, max(int(row[1]), 0), 0, 0)) for row in table.features)
    validation = {"sections": len(labels), "patients": len(set(table.subjects)), "folds": len(folds)}
    validation_scores = _scores(labels, scores) | {"rule_accuracy": float(np.mean(by_rule == labels))}
    return CyclingSvm.fit(table.features, labels, classes), validation | validation_scores


def patient_folds(labels: NDArray[np.intp], subjects: NDArray[np.str_]) -> list[tuple[Any, Any]]:
    """Split the rows into up to five folds, stratified as far as whole patients allow."""
    from sklearn.model_selection import StratifiedGroupKFold

    count = min(FOLDS, len(set(subjects)), int(np.bincount(labels).max()))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The least populated class")
        folds = StratifiedGroupKFold(count).split(labels, labels, subjects)
        return [(train, test) for train, test in folds if len(test)]


def _scores(labels: NDArray[np.intp], scores: NDArray[np.float64]) -> dict[str, Any]:
    from sklearn.metrics import roc_auc_score

    predicted, classes = scores.argmax(axis=1), scores.shape[1]
    confusion = confusion_matrix(labels, predicted, classes)
    return {
        "accuracy": float(np.mean(predicted == labels)),
        "balanced_accuracy": float(np.mean(confusion.diagonal() / confusion.sum(axis=1))),
        "kappa": number(kappa(labels, predicted, classes)),
        "auroc": float(np.mean([roc_auc_score(labels == index, scores[:, index]) for index in range(classes)])),
        "majority_accuracy": float(confusion.sum(axis=1).max() / len(labels)),
        "confusion": confusion.tolist(),
    }
