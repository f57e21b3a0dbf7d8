"""Training an encoder without stages."""

from pathlib import Path

from sleepnet.core.validation import checked
from sleepnet.inference.model import Model


@checked()
def pretrain(*settings: str, out: str | Path) -> Model:
    """Train an encoder on recordings that need no scoring, as ``sleepnet pretrain`` does.

    Parameters
    ----------
    *settings : str
        The command's settings, each as ``"key=value"``.
    out : path
        The run folder, which gets ``encoder.sleepnet``. A run that was stopped there goes on.

    Returns
    -------
    Model
        It can `embed` a recording, and start a network through ``init=``. It cannot stage.

    Examples
    --------
    >>> encoder = sleepnet.pretrain("dataset.root=cohort", "pretraining.schedule.max_steps=5", out="pretrained_run")
    >>> encoder.embed("night.edf").shape[1]
    128
    """
    from sleepnet.config import pretraining
    from sleepnet.config.overrides import composed

    with composed("pretrain", settings) as config:
        return pretraining.pretrain(config, Path(out).expanduser())
