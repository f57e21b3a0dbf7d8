"""``pretrain`` on a composed config, for the command line and the Python API alike."""

from pathlib import Path

from omegaconf import DictConfig

from sleepnet.config.extensions import named_for_its_encoder, training_from
from sleepnet.config.settings import dataset_from, plain
from sleepnet.core.validation import build, converted
from sleepnet.inference.model import Model


def pretrain(config: DictConfig, out: Path) -> Model:
    """Pretrain an encoder, or go on pretraining it, in the folder ``out``."""
    from sleepnet.training.neural import pretraining

    values = plain(config)
    return pretraining.pretrain(
        dataset_from(values["dataset"]),
        named_for_its_encoder(values["model"]),
        build(pretraining.Pretraining, values["pretraining"], "pretraining"),
        converted(values["seed"], int, "seed"),
        *training_from(values),
        out,
        values | {"out": str(out)},
    )
