"""A cohort as a LightningDataModule, for a user's own Trainer."""

from pathlib import Path
from typing import Any

from sleepnet.core.errors import InputError
from sleepnet.core.stages import scheme_named
from sleepnet.core.validation import build
from sleepnet.data.dataset import Dataset
from sleepnet.data.derivations import one_per_lead
from sleepnet.data.splits import Folds, split_subjects
from sleepnet.data.store import prepare_cohort
from sleepnet.training.method import Hardware
from sleepnet.training.neural.bank import SignalBank
from sleepnet.training.neural.batches import Augment, ExamplesDataModule
from sleepnet.training.neural.devices import training_device
from sleepnet.training.neural.modules import EncoderModule
from sleepnet.training.neural.subjects import Subjects


class SleepDataModule(ExamplesDataModule):
    """A cohort's epochs, split by subject into training and validation, in batches of type `Batch`.

    The cohort is prepared into the epoch store at once, unless it is there already.

    Parameters
    ----------
    root : path
        The cohort's folder.
    scheme : str
        The classes, such as ``"five"`` or ``"three"``.
    batch_size : int
        Epochs in a batch. Their signals have the shape (batch_size, channels, 3000), at 100 Hz.
    validation : float
        The share of the subjects to validate on. A small cohort may have none to spare.
    balance : float
        0 draws the stages in their natural mix, and 1 draws them equally often.
    augmentation : callable, optional
        Maps a batch of training signals to one of the same shape, as `Augmentation` does.
    scale_amplitude : bool
        Whether signals are divided by their running amplitude. If not, they are in µV.
    steps : int, optional
        Batches in a pass. By default, enough to see the training epochs once.
    seed : int
        Decides the split, and each pass's batches, augmentation and dropout.
    **dataset
        Any ``dataset.`` setting of ``sleepnet train``, such as ``eeg="C4-M1"`` or ``eog=True``.

    Attributes
    ----------
    channels, classes : int
        The sizes that `EncoderModule` needs.
    train_subjects, validation_subjects : tuple of str

    Examples
    --------
    >>> data = SleepDataModule("cohort")
    >>> next(iter(data.train_dataloader())).inputs.shape
    torch.Size([64, 1, 3000])
    """

    def __init__(
        self,
        root: str | Path,
        scheme: str = "five",
        *,
        batch_size: int = 64,
        validation: float = 0.15,
        balance: float = 1.0,
        augmentation: Augment | None = None,
        scale_amplitude: bool = True,
        steps: int | None = None,
        seed: int = 0,
        **dataset: Any,
    ) -> None:
        if batch_size < 2:
            raise InputError(f"batch_size is {batch_size}, but batch norm needs at least 2.")
        self.dataset, self.scheme = build(Dataset, {"root": root, **dataset}, "dataset"), scheme_named(scheme)
        self.balance, self.scale_amplitude = balance, scale_amplitude
        nights = prepare_cohort(self.dataset, self.dataset.inputs)
        (split,) = split_subjects(nights, self.scheme, Folds("none", validation=validation), seed)
        self.train_subjects, self.validation_subjects = split.train, split.validation
        self.train_nights = [night for night in nights if night.entry.subject in split.train]
        self.validation_nights = [night for night in nights if night.entry.subject in split.validation]
        self.channels, self.classes = len(nights[0].epochs.channels), len(self.scheme.classes)
        groups = map(one_per_lead, (self.train_nights, self.validation_nights))
        self._groups = [
            Subjects(group, self.scheme, SignalBank([night.epochs for night in group], scale_amplitude))
            for group in groups
            if group
        ]
        train, *held_out = (group.single_epochs(balance) for group in self._groups)
        super().__init__(train, held_out[0] if held_out else None, batch_size, steps, seed, augmentation)

    def encoded(self, encoder: EncoderModule) -> list[Subjects]:
        """Give the training and any validation subjects, with the features that ``encoder`` gives now."""
        sizes = (encoder.network.settings["channels"], encoder.classes)
        if sizes != (self.channels, self.classes):
            raise InputError(
                f"The encoder was built for (channels, classes) = {sizes}, and the data has "
                f"{(self.channels, self.classes)}. Build it with channels=data.channels, classes=data.classes."
            )
        for group in self._groups:
            group.encode(encoder.network, training_device(Hardware()))
        return self._groups

    def sequences(
        self, encoder: EncoderModule, length: int = 32, batch_size: int = 16, steps: int | None = None
    ) -> ExamplesDataModule:
        """Serve the same subjects as sequences of a trained encoder's features, for a `SequenceModule`.

        Parameters
        ----------
        encoder : EncoderModule
            It runs once over every epoch, now.
        length : int
            Epochs in a sequence. No sequence crosses a gap or an unusable epoch.
        batch_size : int
            Sequences in a batch. Their features have the shape (length, batch_size, width).
        steps : int, optional
            Batches in a pass. By default, enough to see the training epochs once.
        """
        train, *held_out = (group.sequences(length, self.balance, mirrored=True) for group in self.encoded(encoder))
        return ExamplesDataModule(train, held_out[0] if held_out else None, batch_size, steps, self.seed)
