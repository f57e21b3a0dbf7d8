"""``train model=pretrained``: measuring the pretrained classifier, and its fine-tuning, on a cohort."""

from dataclasses import dataclass, replace

from sleepnet.core.epochs import PRETRAINED, PRETRAINED_POLYGRAPHY, Inputs
from sleepnet.inference.published import published_model
from sleepnet.stagers.pretrained.stager import EEG_ONLY, SOURCE, YASA
from sleepnet.stagers.protocol import Fitted
from sleepnet.training.method import Fold, Method


@dataclass(frozen=True)
class PretrainedMethod(Method):
    """Gives YASA's classifier as it is for every fold, since it learns nothing from a cohort."""

    kind = "pretrained"

    @property
    def variant_sources(self) -> dict[str, str]:
        return {name: name for name in (SOURCE, EEG_ONLY)}

    def inputs(self, wanted: Inputs) -> Inputs:
        return wanted.without("eog", "emg").with_features((PRETRAINED, PRETRAINED_POLYGRAPHY))

    def fit(self, fold: Fold) -> Fitted:
        return replace(published_model(PRETRAINED, fold.scheme).fitted, notes={"credit": [YASA.credit]})
