"""What a model consists of, and joining several into one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

from sleepnet.core.epochs import Inputs
from sleepnet.core.errors import InputError
from sleepnet.core.stages import Scheme
from sleepnet.io.recording import same_recording
from sleepnet.stagers.ensemble import ENSEMBLE, EnsembleStager, Member, class_map
from sleepnet.stagers.protocol import Fitted, Traits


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

    @property
    def traits(self) -> Traits:
        """What its stager needs and can do."""
        return self.fitted.stager.traits

    @property
    def members(self) -> tuple[Self, ...]:
        """An ensemble's members, or a blend's model and prior, each as a model. Empty for any other model."""
        stager, signals, members = self.fitted.stager, iter(self.inputs.signals), []
        for one in stager.members if isinstance(stager, EnsembleStager) else ():
            inputs = self.inputs
            if one.inputs:  # the ensemble's inputs hold each member's in turn, with any derivation chosen since
                own = tuple(replace(next(signals), name=signal.name) for signal in one.inputs.signals)
                inputs = replace(one.inputs, signals=own)
            members.append(replace(self, scheme=one.scheme, inputs=inputs, fitted=one.fitted, **one.about))
        return tuple(members)

    @property
    def weights(self) -> tuple[float, ...]:
        """Each of the `members`' share in the default variant."""
        stager = self.fitted.stager
        weights = [one.weight for one in stager.members] if isinstance(stager, EnsembleStager) else []
        return tuple(weight / sum(weights) for weight in weights)

    @property
    def encoder(self) -> Self | None:
        """This model, or else its first member, whose stager can give `features` of epochs; None if none can."""
        if hasattr(self.fitted.stager, "features"):
            return self
        return next(filter(None, (member.encoder for member in self.members)), None)

    def check_gives_stages(self) -> None:
        """Raise `InputError` if this is only an encoder."""
        if not self.traits.gives_stages:
            from sleepnet.stagers.network import NO_CLASSIFIER

            raise InputError(NO_CLASSIFIER)

    def with_members(self, fitted: Sequence[Fitted]) -> Self:
        """Make a copy in which each of the `members` has another stager, such as a fine-tuned one."""
        stager = self.fitted.stager
        assert isinstance(stager, EnsembleStager)
        members = tuple(replace(one, fitted=new) for one, new in zip(stager.members, fitted, strict=True))
        return replace(self, fitted=replace(stager, members=members).fitted())

    def for_cohort(self, cohort: str | None) -> Self:
        """Make a copy without the published networks that learnt from a cohort, if others remain that did not."""
        if not any(cohort in published.cohorts for published in self.traits.published):
            return self
        return replace(self, fitted=replace(self.fitted, stager=self.fitted.stager.without_cohort(str(cohort))))

    def was_trained_on(self, fingerprint: str) -> bool:
        """Tell whether a recording was among those that it learnt from."""
        return self.traits.learns_from_cohort and any(
            same_recording(fingerprint, known) for known in self.training["fingerprints"]
        )


def _coarsest(models: Sequence[TrainedModel]) -> Scheme:
    schemes = list(dict.fromkeys(model.scheme for model in models))
    for scheme in schemes:
        if all(class_map(other, scheme) is not None for other in schemes):
            return scheme
    listed = "; ".join(f"{scheme.name}: {' '.join(scheme.classes)}" for scheme in schemes)
    raise InputError(
        f"These models' classes cannot be summed into those of one of them ({listed}). "
        "Train one of them again in the other's scheme, or in scheme=five."
    )


def combined(models: Sequence[TrainedModel], name: str = ENSEMBLE) -> TrainedModel:
    """Join models into one that takes the plain mean of their probabilities, in the coarsest of their schemes.

    One that is itself such a mean gives its members, so that each single model has the same weight.
    """
    singles = [one for model in models for one in (model.members if model.method["kind"] == ENSEMBLE else [model])]
    scheme, units = _coarsest(models), {model.microvolts for model in models} - {None}
    if len(units) > 1:
        raise InputError(
            "One of these models needs recordings in µV, and another learnt from recordings of unknown unit. "
            "Train that one again with the unit stated (dataset.unit=)."
        )
    names, members = [one.method["name"] for one in singles], []
    for number, (own, one) in enumerate(zip(names, singles, strict=True)):
        label = f"{own}_{names[:number].count(own)}" if names.count(own) > 1 else own
        about = {"method": one.method, "training": one.training, "microvolts": one.microvolts}
        members.append(Member(label, one.fitted, one.scheme, inputs=one.inputs, about=about))
    learnt = [one.training for one in singles if one.traits.learns_from_cohort]
    training = {
        "dataset": ", ".join(dict.fromkeys(str(one.training.get("dataset")) for one in singles)),
        "simulated": any(one["simulated"] for one in learnt),
        "subjects": None,
        "epochs": {},
        "fingerprints": sorted({fingerprint for one in learnt for fingerprint in one["fingerprints"]}),
    }
    return TrainedModel(
        scheme,
        Inputs.union([one.inputs for one in singles]),
        EnsembleStager(scheme, tuple(members)).fitted(),
        {"name": name, "kind": ENSEMBLE},
        training,
        next(iter(units), None),
        tuple(step for model in models for step in model.finetuning),
    )
