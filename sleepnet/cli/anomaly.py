"""``sleepnet anomaly``."""

from omegaconf import DictConfig

from sleepnet.analysis.anomalies.summary import cohort_table, recording_table, stage_table
from sleepnet.cli.printing import show_table
from sleepnet.config.settings import anomaly_study, output_folder
from sleepnet.core.progress import say


def run(config: DictConfig) -> None:
    out = output_folder(config)
    study, settings = anomaly_study(config)
    summary = study.run(out, settings)
    show_table(stage_table(summary))
    if study.target:
        show_table(recording_table(summary, "target"))
    show_table(cohort_table(summary), study.title)
    say(f"Report: {out / 'report.html'}")
