"""``sleepnet pretrain``."""

import math

from omegaconf import DictConfig

from sleepnet.config.pretraining import pretrain
from sleepnet.config.settings import output_folder
from sleepnet.core.progress import command_line, next_step
from sleepnet.stagers.network import ENCODER_FILE


def run(config: DictConfig) -> float:
    """Pretrain, and return minus the final loss, for a sweeper to maximise."""
    out = output_folder(config)
    loss, file = pretrain(config, out).training["pretraining"]["loss"], out / ENCODER_FILE
    loss = math.nan if loss is None else loss
    print(f"Encoder: {file}\nFinal loss: {loss:.2f} (guessing gives {math.log(config.pretraining.pairs):.2f})")
    next_step(f"Teach it stages: {command_line('train', 'dataset=psg', 'dataset.root=SCORED', f'init={file}')}")
    return -float(loss)
