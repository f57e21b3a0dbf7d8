"""What every way of training offers. Its result is a `stagers.protocol.Fitted`."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Literal

from sleepnet.core.epochs import Inputs
from sleepnet.core.errors import InputError
from sleepnet.core.stages import Scheme
from sleepnet.core.stored_names import built_in, built_in_names
from sleepnet.core.validation import build, require
from sleepnet.data.night import Night
from sleepnet.inference.model import Model
from sleepnet.stagers.protocol import Fitted

FINETUNING_METHODS = ("default", "thesis", "plain", "no_labels")


@dataclass(frozen=True)
class Hardware:
    """Where to train: the ``trainer`` config group."""

    accelerator: Literal["auto", "cpu", "gpu", "cuda", "mps"] = "auto"
    devices: int = 1
    precision: Literal["auto", "fp32", "bf16", "32-true", "bf16-mixed", "16-mixed"] = "auto"  # auto: bf16 if native
    threads: int | None = None  # None: this job's share of the cores
    resident: bool | None = None  # keep the cohort on the device; None: if it fits
    checkpoint_seconds: float = 20.0

    def __post_init__(self) -> None:
        require("trainer", self, positive=("devices", "threads"))


@dataclass(frozen=True)
class Extensions:
    """What a user adds to a network's training. Each phase calls the factories anew; None keeps the built-in part."""

    loss: Callable[[], Any] | None = None
    optimizer: Callable[..., Any] | None = None  # takes the parameters, and the recipe's lr and weight_decay
    augmentation: Callable[[], Any] | None = None
    callbacks: Callable[[], list[Any]] = list
    loggers: Callable[[Path, str], list[Any]] | None = None  # takes the folder of logs and the phase's name
    trainer: Callable[[], dict[str, Any]] = dict  # further arguments of Lightning's Trainer
    settings: Mapping[str, str] = field(default_factory=dict)  # what of the above shapes results, as text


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
    extensions: Extensions = field(default_factory=Extensions)
    init: Model | None = None  # the model to start from
    shared: Path | None = None  # where the jobs of a sweep leave finished encoders for each other
    inputs: Inputs = field(default_factory=Inputs)  # what the nights were prepared with
    cohort: str = ""  # as ``dataset=`` names it


@dataclass(frozen=True)
class FinetuneSettings:
    """How to fine-tune a model on one patient. All but ``method`` and ``seed`` concern networks only."""

    method: str = "default"  # or "thesis", "plain" or "no_labels"
    seed: int = 0
    steps: int | None = None  # this and the next two set the encoder's schedule; None keeps the method's own
    batch: int | None = None
    learning_rate: float | None = None
    encoder: str | Callable[..., Any] | None = None  # a plug-in's class, which a model file is never trusted to name
    sequence: str | Callable[..., Any] | None = None
    hardware: Hardware = field(default_factory=Hardware)
    progress: Callable[[int, int], None] | None = None  # is told the steps done and the steps in all

    def __post_init__(self) -> None:
        require("fine-tuning", self, positive=("steps", "learning_rate"), at_least={"batch": 2})
        if self.method not in FINETUNING_METHODS:
            choices = ", ".join(FINETUNING_METHODS)
            raise InputError(f"There is no fine-tuning method '{self.method}'. Choose one of: {choices}.")


class Method(ABC):
    """Subclasses are frozen dataclasses of JSON-like settings: the ``model`` config group.

    ``model.kind`` is the class's name in `sleepnet.core.stored_names`.
    A model file keeps the settings, so that a model can be fine-tuned from the file alone.
    """

    kind: ClassVar[str]
    needs_units: ClassVar[bool] = False  # whether results depend on the signal's amplitude in µV
    takes_covariates: ClassVar[bool] = False
    joins_leads: ClassVar[bool] = False  # whether `fit` takes a recording's EEG leads together, or each as a night

    @property
    def variant_sources(self) -> dict[str, str]:
        """The variants that `fit` will give, the default first, each with the evidence that it decodes."""
        return {}

    def inputs(self, wanted: Inputs) -> Inputs:
        """What to prepare, given the dataset's channel settings."""
        return wanted

    def inputs_used(self, inputs: Inputs, fitted: Fitted) -> Inputs:
        """Leave out of what was prepared whatever the fitted stager cannot use."""
        return inputs

    def check_hardware(self, hardware: Hardware) -> None:  # noqa: B027
        """Raise `InputError`, before any work, if this machine lacks what the settings ask for."""

    def check_setup(
        self, inputs: Inputs, scheme: Scheme, hardware: Hardware, extensions: Extensions, init: Model | None = None
    ) -> None:
        """Raise `InputError`, before any recording is read, if the settings or a plug-in cannot work."""
        self.check_hardware(hardware)
        if init is not None:
            raise InputError("Only a network can start from a model. Use model=cnn_lstm or compact, or leave out init.")

    def check(self, nights: Sequence[Night]) -> None:  # noqa: B027
        """Raise `InputError`, before any training, if a recording lacks what the method needs."""

    @abstractmethod
    def fit(self, fold: Fold) -> Fitted: ...


def method_from(settings: Mapping[str, Any]) -> Method:
    """The method that a ``model`` config describes."""
    kind = str(settings["kind"])
    if kind not in built_in_names("method"):
        raise InputError(f"model.kind is '{kind}', which is no way of training. Choose a model with model=NAME.")
    fields = {name: value for name, value in settings.items() if name not in ("name", "kind")}
    return build(built_in("method", kind), fields, "model")
