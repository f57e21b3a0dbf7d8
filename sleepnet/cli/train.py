"""``sleepnet train``."""

from statistics import fmean

from omegaconf import DictConfig

from sleepnet.cli.printing import print_run
from sleepnet.cli.summary import summarise_folder
from sleepnet.config.commands import train
from sleepnet.config.settings import output_folder, searching
from sleepnet.core.errors import InputError, warn
from sleepnet.core.progress import command_line, next_step

after_sweep = summarise_folder


def run(config: DictConfig) -> float:
    """Return the mean validation κ, which is all that a sweeper gets to see."""
    out = output_folder(config)
    metrics = train(config, out)
    print_run(metrics)
    export = command_line("export", out, *(["--fold", config.fold] if config.fold else []), "--out", "model.sleepnet")
    next_step(f"Report: {out / 'report.html'}\nModel:  {export}")
    own = [fold for fold in metrics["folds"] if config.fold in (None, fold["fold"])]
    scores = [fold["validation_kappa"] for fold in own if fold["validation_kappa"] is not None]
    if searching():
        if not scores:
            raise InputError("A search needs validation subjects, and this cohort can spare none. Add subjects.")
        lacking = [name for name in metrics["classes"] if any(name in fold.get("validation_lacks", ()) for fold in own)]
        if lacking:
            warn(
                f"The search is steered by a validation κ of {fmean(scores):.3f} from subjects who lack "
                f"{', '.join(lacking)}, so it cannot see how those stages fare. Try a larger folds.validation."
            )
    return fmean(scores) if scores else float("nan")
