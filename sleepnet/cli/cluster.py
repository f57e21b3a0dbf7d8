"""``sleepnet cluster``."""

from omegaconf import DictConfig

from sleepnet.analysis.clusters.summary import likelihood_table, result_table, trouble_table
from sleepnet.analysis.night_features import cohort_title
from sleepnet.cli.printing import show_table
from sleepnet.config.settings import cluster_study, output_folder
from sleepnet.core.progress import say


def run(config: DictConfig) -> None:
    out = output_folder(config)
    study, settings = cluster_study(config)
    summary = study.run(out, settings)
    show_table(result_table(summary), f"States in {cohort_title(study.dataset)}, from {study.feature_title}")
    show_table(likelihood_table(summary))
    show_table(trouble_table(summary))
    say(f"Report: {out / 'report.html'}")
