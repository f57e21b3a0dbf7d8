"""What a model consists of, apart from what can be done with it."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from sleepnet.core.epochs import Inputs
from sleepnet.core.stages import Scheme
from sleepnet.stagers.protocol import Fitted


@dataclass(frozen=True, eq=False, repr=False)
class TrainedModel:
    """All that a model file holds. `Model` adds the methods that users call."""

    scheme: Scheme
    inputs: Inputs
    fitted: Fitted
    method: Mapping[str, Any]  # the ``model`` settings that it was trained with
    training: Mapping[str, Any]  # a summary, with no patient details
    microvolts: bool | None = None  # whether it learnt from µV; None if it does not care
    finetuning: tuple[Mapping[str, Any], ...] = field(default=())

    @property
    def classes(self) -> tuple[str, ...]:
        return self.scheme.classes

    @property
    def variants(self) -> tuple[str, ...]:
        """The ways through the model, the default first."""
        return tuple(dict.fromkeys([self.fitted.default, *self.fitted.variants]))

    def was_trained_on(self, fingerprint: str) -> bool:
        return self.fitted.stager.kind != "pretrained" and fingerprint in self.training["fingerprints"]
