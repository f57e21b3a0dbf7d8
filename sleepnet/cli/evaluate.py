"""``sleepnet evaluate``."""

from omegaconf import DictConfig

from sleepnet.cli.printing import print_run
from sleepnet.cli.summary import summarise_folder
from sleepnet.config.commands import evaluate
from sleepnet.config.settings import output_folder
from sleepnet.core.progress import say

after_sweep = summarise_folder


def run(config: DictConfig) -> None:
    out = output_folder(config)
    print_run(evaluate(config, out))
    say(f"Report: {out / 'report.html'}")
