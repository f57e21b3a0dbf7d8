"""Jobs of a sweep that differ only in what follows the encoder train each fold's encoder once."""

import hashlib
import json
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from filelock import FileLock

from sleepnet.core.progress import say
from sleepnet.io.outputs import replacing
from sleepnet.training.method import Fold
from sleepnet.training.neural.callbacks import finished_checkpoint

# Every setting that is not listed counts as shaping the encoder, so a new one is safe by default.
_LATER_IN_MODEL = ("name", "components", "sequence", "sequence_args")
_LATER_IN_RECIPE = (
    *("name", "lstm", "sequence_length", "lstm_units", "lstm_residual", "carry_state"),
    *("joint", "joint_phase", "remeasure_batch_norm"),
)


def encoder_digest(settings: Mapping[str, Any], fold: Fold) -> str:
    """Hash all that shapes a fold's encoder. ``settings`` are the model's."""
    shaping = {name: value for name, value in settings.items() if name not in _LATER_IN_MODEL}
    shaping["recipe"] = {name: value for name, value in settings["recipe"].items() if name not in _LATER_IN_RECIPE}
    hardware = (fold.hardware.accelerator, fold.hardware.devices, fold.hardware.precision)
    described = [shaping, dict(fold.extensions.settings), hardware, fold.seed, fold.scheme.name, len(fold.train)]
    digest = hashlib.sha256(json.dumps(described, sort_keys=True, default=str).encode())
    for night in (*fold.train, *fold.validation):
        digest.update(
            f"{night.fingerprint} {night.channel} {night.entry.weight}".encode()
            + night.candidates(fold.scheme).tobytes()
        )
        digest.update(
            night.epochs.channels[0].scales.tobytes() + night.epochs.usable.tobytes()
        )  # these follow the filter
    if fold.init is not None:
        for values in fold.init.fitted.stager.save().arrays.values():
            digest.update(values.tobytes())
    return digest.hexdigest()[:24]


def _copy(source: Path, target: Path) -> None:
    with replacing(target) as scratch:
        shutil.copyfile(source, scratch)


@contextmanager
def shared_encoder(settings: Mapping[str, Any], fold: Fold) -> Iterator[None]:
    """Wrap the encoder's phase: bring another job's finished checkpoint before it, or leave this job's after it."""
    if fold.shared is None:
        yield
        return
    own, shared = finished_checkpoint(fold.folder, "cnn"), fold.shared / f"{encoder_digest(settings, fold)}.ckpt"
    fold.shared.mkdir(parents=True, exist_ok=True)
    with FileLock(shared.with_suffix(".lock")):  # waiting for a job that trains it takes no longer than training
        if shared.exists() and not own.exists():
            say(f"{fold.title}: reusing the encoder that another job of this sweep trained with the same settings.")
            _copy(shared, own)
        yield
        if not shared.exists():
            _copy(own, shared)
