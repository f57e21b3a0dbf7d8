"""The lines of a summary: one for each variant of each run."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from os.path import relpath
from pathlib import Path, PurePath
from typing import NamedTuple

from sleepnet.errors import InputError
from sleepnet.evaluation.merging import MergedRun, differing_settings
from sleepnet.evaluation.wording import counted, listed
from sleepnet.report.run.finetuning import labels_text
from sleepnet.report.score_tables import Json, setting_label, setting_text

ALWAYS = ("dataset.name", "scheme.name", "model.name")
_PATHS = ("dataset.root", "model_file")


class Line(NamedTuple):
    """One variant of one run; or its scores before or after fine-tuning."""

    run: MergedRun
    variant: str
    scores: Json
    intervals: Json
    folds: Sequence[Json]
    subjects: Json
    kappa_per_recording: Json

    @property
    def is_default(self) -> bool:
        return bool(self.variant == self.run.metrics["default"])


def _moment_text(case: Json, moment: str) -> str:
    if moment == "without_labels":
        return f"no-labels control for {labels_text(case)}"
    if case["epochs"] or case["earlier_night"]:
        return f"{moment} fine-tuning on {labels_text(case)}"
    return f"{moment} {case['hours']:g} h of fine-tuning"


def _lines(run: MergedRun) -> list[Line]:
    metrics, parts = run.metrics, ("pooled", "intervals", "per_fold", "per_subject", "kappa_per_recording")
    lines = [Line(run, name, *(variant[part] for part in parts)) for name, variant in metrics["variants"].items()]
    for case in metrics["personalisation"]:
        for moment, pooled in case["pooled"].items():
            name = f"{case['variant']}, {_moment_text(case, moment)}"
            folds = [one[moment] for one in case["per_fold"]]
            patients = {patient: scores[moment] for patient, scores in case["per_patient"].items()}
            lines.append(Line(run, name, pooled, {}, folds, patients, case["kappa_per_recording"][moment]))
    return lines or [Line(run, metrics["default"] or "", {}, {}, [], {}, {})]


@dataclass(frozen=True)
class Summary:
    folder: Path  # gets the summary's files; runs are named from here
    runs: Sequence[MergedRun]

    @cached_property
    def lines(self) -> list[Line]:
        return [line for run in self.runs for line in _lines(run)]

    @cached_property
    def variant_lines(self) -> list[Line]:
        """Without those of fine-tuning, which are scored on other epochs."""
        return [
            line
            for line in self.lines
            if line.is_default or line.variant in line.run.metrics["variants"] or not line.scores
        ]

    @cached_property
    def differing(self) -> list[str]:
        return differing_settings(self.runs)

    @property
    def title(self) -> str:
        shared = [
            f"{setting_label(name)}={self.runs[0].settings[name]}" for name in ALWAYS if name not in self.differing
        ]
        return counted(len(self.runs), "run") + (f" with {' '.join(shared)}" if shared else "")

    def brief_settings(self, run: MergedRun) -> list[str | None]:
        """The differing settings, with paths cut down to the parts in which they differ."""
        texts = [setting_text(run.settings.get(name)) for name in self.differing]
        for place, name in enumerate(self.differing):
            if name in _PATHS and (text := texts[place]):
                shared = set.intersection(*(set(PurePath(one.settings.get(name) or "").parts) for one in self.runs))
                texts[place] = "/".join(part for part in PurePath(text).parts if part not in shared) or text
        return texts

    def label(self, line: Line) -> str:
        values = zip(self.differing, self.brief_settings(line.run), strict=True)
        words = [v if name.endswith((".name", *_PATHS)) else f"{name.split('.')[-1]}={v}" for name, v in values if v]
        return " · ".join([*words, line.variant])

    def folders(self, run: MergedRun) -> list[str]:
        return [PurePath(relpath(folder, self.folder)).as_posix() for folder in run.folders]

    def line_named(self, name: str | None) -> Line | None:
        """The line of ``RUN``, ``VARIANT`` or ``RUN:VARIANT``; without a name, the first tested default one."""
        tested = sorted((line for line in self.variant_lines if line.subjects), key=lambda line: not line.is_default)
        if name is None:
            return next(iter(tested), None)

        def is_run(text: str, run: MergedRun) -> bool:
            return not {folder.resolve() for folder in run.folders}.isdisjoint(
                {(self.folder / text).resolve(), Path(text).resolve()}
            )

        folder, _, variant = name.rpartition(":")
        for line in tested:
            if is_run(name, line.run) or (line.variant == variant and (not folder or is_run(folder, line.run))):
                return line
        runs = listed([self.folders(run)[0] for run in self.runs])
        variants = listed(list(dict.fromkeys(name for run in self.runs for name in run.metrics["variants"]))) or "none"
        raise InputError(
            f"--against {name} names no tested run or variant. Give RUN, VARIANT or RUN:VARIANT. "
            f"The runs are {runs}; the variants are {variants}."
        )
