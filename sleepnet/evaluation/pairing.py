"""Bringing two hypnograms onto the same epochs and the same classes."""

from dataclasses import replace

from sleepnet.hypnogram import Hypnogram
from sleepnet.stages import SCHEMES, UNSCORED, Scheme

_FINEST_FIRST = ("five", "four", "three", "depth_four", "depth_three", "two")


def on_same_epochs(other: Hypnogram, reference: Hypnogram) -> Hypnogram:
    """``other`` on the epochs of ``reference``: by clock time if both know it, otherwise by onset."""
    if other.start is not None and reference.start is not None:
        # EDF has no time zones, so both are read as the clock on the wall.
        shift = (other.start.replace(tzinfo=None) - reference.start.replace(tzinfo=None)).total_seconds()
        other = replace(other, first_onset=other.first_onset + shift, start=reference.start)
    return other.on_grid(reference.first_onset, len(reference))


def fills(hypnogram: Hypnogram, scheme: Scheme) -> bool:
    """Whether a hypnogram tells a scheme's classes apart."""
    if (own := hypnogram.scheme) is not None:
        return all(any(own.stages_in(a) <= scheme.stages_in(b) for b in scheme.classes) for a in own.classes)
    labels = set(hypnogram.stages.tolist()) - {UNSCORED}
    if labels & {"N1", "N2", "N3"}:
        labels.discard("NREM")  # this scorer gave depths where they could; the other epochs are left out
    if "NSWS" in labels and "REM" not in labels and "REM" in scheme.classes:
        return False
    return bool((scheme.candidates(labels).sum(axis=1) == 1).all())


def common_scheme(one: Hypnogram, other: Hypnogram) -> Scheme:
    """The finest scheme that both can fill. A model's own scheme comes first."""
    own = [hypnogram.scheme for hypnogram in (other, one) if hypnogram.scheme is not None]
    choices = own + [SCHEMES[name] for name in _FINEST_FIRST]
    return next(scheme for scheme in choices if fills(one, scheme) and fills(other, scheme))
