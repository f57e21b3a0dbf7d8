"""Sleep totals that natural sleep does not give. The limits are rules of thumb, wide enough for a newborn."""

import numpy as np

from sleepnet.evaluation.sleep_statistics import clock_of, counted_stages, sleep_statistics
from sleepnet.evaluation.wording import DO_NOT_TRUST, duration_text, moment_text
from sleepnet.hypnogram import Hypnogram
from sleepnet.stages import UNSCORED

_STUCK_EPOCHS, _STUCK_SHARE = 720, 0.95  # six hours
_IMPLAUSIBLE_HOURS, _UNUSUAL_HOURS, _FEWEST_HOURS = 21, 18, 1  # of sleep in 24 h; a newborn can reach 19
_LONGEST_BOUT_HOURS = 12
_LARGEST_SHARE, _SHARE_HOURS = 0.8, 4  # of sleep in REM or in N3, and the hours of sleep that show it
_SCORE_BY_EYE = "Have a part of it scored by eye, and fine-tune on that."


def stuck_warning(hypnogram: Hypnogram) -> str | None:
    """A slowed EEG can look just like familiar deep sleep, so that no single epoch is flagged."""
    counted = counted_stages(hypnogram)
    stages, counts = np.unique(counted[counted != UNSCORED], return_counts=True)
    if counts.sum() < _STUCK_EPOCHS or (share := counts.max() / counts.sum()) < _STUCK_SHARE:
        return None
    if (stage := stages[counts.argmax()]) == "SLEEP":  # a sound night, for a model that knows only sleep and wake
        return None
    return (
        f"{DO_NOT_TRUST} these stages: {share:.0%} of the staged time is {stage}. A model does this when "
        f"sedation or illness has changed the EEG. {_SCORE_BY_EYE}"
    )


def totals_warning(hypnogram: Hypnogram) -> str | None:
    """The gravest of the ways in which the totals are unlike natural sleep."""
    statistics = sleep_statistics(hypnogram)
    daily, sleep = statistics["sleep_per_24h_minutes"], statistics["total_sleep_minutes"]
    cause = f"Sedation or illness can make the EEG look like this. {_SCORE_BY_EYE}"
    if daily is not None and not _FEWEST_HOURS <= daily / 60 <= _IMPLAUSIBLE_HOURS:
        return f"{DO_NOT_TRUST} these sleep totals: {duration_text(daily)} of sleep per 24 h is implausible. {cause}"
    days = [day for day in statistics["per_24h"] if day["total_sleep_minutes"] > 60 * _IMPLAUSIBLE_HOURS]
    if days:
        return (
            f"{DO_NOT_TRUST} these sleep totals: over {_IMPLAUSIBLE_HOURS} h of sleep is implausible, and is found in "
            f"{len(days)} of the days, first from {moment_text(clock_of(hypnogram), days[0]['onset'])}. {cause}"
        )
    if (longest := statistics["sleep_bouts"]["longest_minutes"] or 0) > 60 * _LONGEST_BOUT_HOURS:
        return f"The model finds {duration_text(longest)} of sleep without one epoch of wake, which is rare. {cause}"
    if daily is not None and daily > 60 * _UNUSUAL_HOURS:
        return f"The model finds {duration_text(daily)} of sleep per 24 h, which is rare except in newborns. {cause}"
    shares = {stage: statistics["stage_percent"].get(stage) or 0 for stage in ("REM", "N3")}
    if sleep >= 60 * _SHARE_HOURS and (large := [one for one, share in shares.items() if share > 100 * _LARGEST_SHARE]):
        return f"The model calls {shares[large[0]]:.0f}% of the sleep {large[0]}, which is rare. {cause}"
    return None
