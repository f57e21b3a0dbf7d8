"""What every way of training offers. Its result is a `stagers.protocol.Fitted`."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import ClassVar

from sleepnet.data.night import Night
from sleepnet.epochs import Inputs
from sleepnet.stagers.protocol import Fitted
from sleepnet.stages import Scheme


@dataclass(frozen=True)
class Hardware:
    """Where to train: the ``trainer`` config group."""

    accelerator: str = "auto"
    devices: int = 1
    nodes: int = 1
    precision: str = "auto"  # bf16 where the hardware has it natively, or "fp32" or "bf16"
    threads: int | None = None  # None: this job's share of the cores
    resident: bool | None = None  # keep the cohort on the device; None: if it fits
    compile: bool = False
    checkpoint_seconds: float = 60.0


@dataclass(frozen=True)
class Fold:
    """All that a method may learn from. The test subjects are not in it."""

    train: Sequence[Night]
    validation: Sequence[Night]  # empty if no subject can be spared
    scheme: Scheme
    seed: int
    folder: Path  # for checkpoints and logs
    title: str = ""  # for progress bars
    hardware: Hardware = field(default_factory=Hardware)


@dataclass(frozen=True)
class Adaptation:
    """How to fit a model to one patient."""

    method: str = "default"  # or "thesis", or "no_labels"
    seed: int = 0


class Method(ABC):
    """Subclasses are frozen dataclasses of JSON-like settings: the ``model`` config group.

    ``model.kind`` names the module, sleepnet.training.<kind>, whose METHOD is the class.
    A model file keeps the settings, so that a model can be adapted from the file alone.
    """

    kind: ClassVar[str]

    def inputs(self, wanted: Inputs) -> Inputs:
        """What to prepare, given the dataset's channel settings."""
        return wanted

    def check(self, nights: Sequence[Night]) -> None:  # noqa: B027
        """Raise `InputError`, before any training, if a recording lacks what the method needs."""

    @abstractmethod
    def fit(self, fold: Fold) -> Fitted: ...

    @abstractmethod
    def adapt(self, fitted: Fitted, night: Night, scheme: Scheme, adaptation: Adaptation) -> Fitted:
        """A new stager for one patient. ``night`` holds only the hours that may be learnt from."""
