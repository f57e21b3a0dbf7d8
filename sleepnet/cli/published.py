"""Published figures for the experiments of ``cluster`` and ``anomaly``, which name these callbacks."""

import json
from typing import Any

from hydra.core.utils import JobReturn, JobStatus
from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from sleepnet.analysis.study_folder import FORMAT_VERSION, PUBLISHED_FILE
from sleepnet.cli.printing import print_published
from sleepnet.config.settings import output_folder, plain
from sleepnet.evaluation.published import Json, beside_published, cohort_mismatch
from sleepnet.io.outputs import write_json

_NOT_HELD_OUT = "no subject was held out"


def clusters_beside_published(published: Json, dataset: str, summary: Json) -> dict[str, Any]:
    def samples(wanted: Json) -> list[Json]:
        results = summary["results"] if wanted["dataset.name"] == dataset else []
        found = [result for result in results if result["states"] == wanted["states"]]
        return [
            fold | {"all_states_used": result["all_states_used"]} for result in found for fold in result["per_fold"]
        ]

    withheld = cohort_mismatch(published, dataset, summary, summary["simulated"])
    if not withheld and summary["settings"]["scheme"]["name"] != "three":
        withheld = "they are for scheme=three"
    if not withheld and not summary["held_out"]:
        withheld = _NOT_HELD_OUT
    return beside_published(published, withheld, samples)


def anomalies_beside_published(published: Json, dataset: str, summary: Json) -> dict[str, Any]:
    def samples(wanted: Json) -> list[Json]:
        rates = {
            stage: row["rates"].get(wanted["gaussian"]) for stage, row in summary["stage_tables"]["reference"].items()
        }
        return [rates] if wanted["gaussian"] in summary["stages"] else []

    sizes = {"subjects": len({row["subject"] for row in summary["recordings"] if row["cohort"] == "reference"})}
    withheld = cohort_mismatch(published, dataset, sizes, summary["simulated"]["reference"])
    return beside_published(published, withheld or (None if summary["held_out"] else _NOT_HELD_OUT), samples)


_STUDIES = {"clusters": clusters_beside_published, "anomalies": anomalies_beside_published}


class BesidePublished(Callback):
    """Once a study has written ``<study>.json``, print the comparison and keep it beside that."""

    def __init__(self, study: str) -> None:
        self.study = study

    def on_job_end(self, config: DictConfig, job_return: JobReturn, **kwargs: Any) -> None:
        if job_return.status != JobStatus.COMPLETED or (settings := job_return.cfg) is None or not settings.published:
            return
        out = output_folder(settings)
        summary = json.loads((out / f"{self.study}.json").read_text(encoding="utf-8"))
        comparison = _STUDIES[self.study](plain(settings.published), settings.dataset.name, summary)
        write_json(out / PUBLISHED_FILE, {"format_version": FORMAT_VERSION, **comparison})
        print_published([comparison])
