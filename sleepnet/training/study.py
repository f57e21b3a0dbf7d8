"""Everything that shapes a run's results."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from sleepnet.core.errors import InputError
from sleepnet.core.stages import Scheme
from sleepnet.data.dataset import Dataset
from sleepnet.data.splits import Folds
from sleepnet.inference.model import Model
from sleepnet.stagers.ensemble import BLEND
from sleepnet.training.decoders import RULES
from sleepnet.training.method import Extensions, FinetuneSettings

PRIORS = ("pretrained", "ensemble")


@dataclass(frozen=True)
class Finetuning:
    """How to measure fine-tuning on each test recording: the ``finetune`` settings, which conf/train.yaml explains."""

    hours: tuple[float, ...] = ()
    method: str = "default"
    epochs: tuple[int, ...] = ()
    variant: str | None = None
    steps: int | None = None
    batch: int | None = None
    learning_rate: float | None = None

    def __post_init__(self) -> None:
        self.finetuning(0)
        if any(hours <= 0 for hours in self.hours):
            raise InputError("finetune.hours must be above 0, such as [2,4].")
        if any(epochs <= 0 for epochs in self.epochs):
            raise InputError("finetune.epochs must be above 0, such as [40,120].")
        if self.epochs and self.method == "no_labels":
            raise InputError(
                "finetune.epochs counts scored epochs, which finetune.method=no_labels does not use. "
                "Leave the method out: the results show no_labels beside each gain."
            )

    def finetuning(self, seed: int) -> FinetuneSettings:
        return FinetuneSettings(self.method, seed, steps=self.steps, batch=self.batch, learning_rate=self.learning_rate)


@dataclass(frozen=True)
class ModelFile:
    """A model that a run builds on. A run knows it by its contents, so the file may move."""

    model: Model
    digest: str


@dataclass(frozen=True)
class Study:
    """A cohort, a model and a way to test it."""

    dataset: Dataset
    scheme: Scheme
    model: Mapping[str, Any]
    folds: Folds = field(default_factory=Folds)
    seed: int = 0
    decoders: tuple[str, ...] = ()
    finetune: Finetuning = field(default_factory=Finetuning)
    published: Any = None  # a paper's figures, to show beside the results
    extensions: Extensions = field(default_factory=Extensions)
    init: ModelFile | None = None
    prior: str | None = None
    covariates: tuple[str, ...] = ()
    events: Path | None = None  # the table of exposures; a run knows it by the doses that it gives

    def __post_init__(self) -> None:
        if unknown := [rule for rule in self.decoders if rule not in RULES]:
            raise InputError(f"There is no decoder '{unknown[0]}'. Choose from: {', '.join(RULES)}.")
        if self.seed < 0:
            raise InputError("seed cannot be negative.")
        if self.prior not in (None, *PRIORS):
            raise InputError(
                f"prior is '{self.prior}'. Use pretrained or ensemble; to start from your own model, use init=."
            )

    def check_finetuned_variant(self, sources: Mapping[str, str]) -> None:
        """Refuse a ``finetune.variant`` that the model will lack. ``sources`` is `Method.variant_sources`."""
        if not sources or (name := self.finetune.variant) is None:
            return
        decoded = [f"{next(iter(sources.values()))}_{rule}" for rule in self.decoders]
        if name not in (known := dict.fromkeys([*sources, *decoded, *([self.prior, BLEND] if self.prior else [])])):
            raise InputError(f"finetune.variant is '{name}', which this model lacks. Choose from: {', '.join(known)}.")

    def settings(self) -> dict[str, Any]:
        """As JSON. What is optional appears only when it is used, so that runs of any release can be merged."""
        finetune = {name: value for name, value in asdict(self.finetune).items() if value or name == "hours"}
        optional: dict[str, Any] = {name: text for name, text in self.extensions.settings.items() if text != "default"}
        optional |= {"init": self.init.digest} if self.init else {}
        optional |= {"prior": self.prior} if self.prior else {}
        optional |= {"covariates": list(self.covariates)} if self.covariates else {}
        return {
            "dataset": self.dataset.settings(),
            "scheme": {"name": self.scheme.name},
            "model": dict(self.model),
            "folds": asdict(self.folds),
            "seed": self.seed,
            "decoders": self.decoders,
            "finetune": finetune,
            "published": self.published,
            **optional,
        }
