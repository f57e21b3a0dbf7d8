"""Moved to `sleepnet.stagers.ensemble`."""  # SHIM

from typing import Any

from sleepnet.stagers.ensemble import EnsembleStager, Member, without_prior
from sleepnet.stagers.ensemble import blended as with_prior
from sleepnet.stagers.protocol import Fitted, Variant

BlendStager, unblended, BLEND = EnsembleStager, without_prior, "blend"


def blended(fitted: Fitted, prior: Any, weight: float) -> Fitted:
    own = Fitted(prior, {"pretrained": Variant("pretrained")}, "pretrained")
    about = {"method": {"name": "pretrained", "kind": "pretrained"}}
    return with_prior(fitted, Member("pretrained", own, prior.scheme, weight, about=about))
