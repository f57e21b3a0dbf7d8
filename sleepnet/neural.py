"""The Lightning classes, for training under your own ``lightning.Trainer``. Importing this loads torch.

Examples
--------
>>> import lightning
>>> data = SleepDataModule("cohort", steps=2)
>>> encoder = EncoderModule("compact", data.channels, data.classes)
>>> lightning.Trainer(max_epochs=1, barebones=True).fit(encoder, data)
>>> to_model(data, encoder).save("own.sleepnet")
"""

from sleepnet.training.neural.augmentation import Augmentation
from sleepnet.training.neural.batches import Batch
from sleepnet.training.neural.conversion import to_model
from sleepnet.training.neural.data_module import SleepDataModule
from sleepnet.training.neural.losses import PartialLabelLoss
from sleepnet.training.neural.modules import EncoderModule, SequenceModule

__all__ = [
    "Augmentation",
    "Batch",
    "EncoderModule",
    "PartialLabelLoss",
    "SequenceModule",
    "SleepDataModule",
    "to_model",
]
