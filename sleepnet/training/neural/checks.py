"""Trying every plug-in on a made-up batch, so that a mistake costs seconds and not a night's training."""

import json
import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning import Callback
from lightning.pytorch.callbacks import EarlyStopping, LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.loggers import Logger
from torch import Tensor, nn

from sleepnet.core.epochs import EPOCH_SAMPLES
from sleepnet.core.errors import InputError
from sleepnet.core.plugins import cause_of, qualified_name
from sleepnet.nn.graphs import encoder_graph, window_graph
from sleepnet.nn.network import EpochClassifier, sequence_head
from sleepnet.stagers.network import onnx_session
from sleepnet.training.method import Extensions, Hardware
from sleepnet.training.neural.architecture import CONTRACTS, Architecture, is_built_in
from sleepnet.training.neural.batches import Batch
from sleepnet.training.neural.losses import batch_loss
from sleepnet.training.neural.trainers import new_trainer, quiet_lightning

_LOSS = "A loss maps logits (n, classes) and labels (n,) to one number, or to one for each epoch."
_LOGGED = ("validation/loss", "validation/accuracy", "validation/kappa", "train/loss", "train/step_loss")
_AUGMENTATION = "An augmentation maps (epochs, channels, 3000) to the same shape."


@contextmanager
def _trying(failure: str, expected: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:  # a user's code may fail in any way
        cause = str(error).rstrip(".") if isinstance(error, InputError) else cause_of(error)
        raise InputError(f"{failure}: {cause}. {expected}") from error


@contextmanager
def _exporting(name: str, expected: str) -> Iterator[None]:
    """Reword a failed export, and hide the graph that torch then prints from C++, past `sys.stdout`."""
    sys.stdout.flush()
    output = os.dup(1)
    try:
        with Path(os.devnull).open("w") as nowhere:
            os.dup2(nowhere.fileno(), 1)
        with _trying(f"{name} does not export to ONNX, which staging needs", expected):
            yield
    finally:
        os.dup2(output, 1)
        os.close(output)


def _require_shape(output: Any, given: Tensor, expected: tuple[int, ...]) -> None:
    found = tuple(output.shape) if isinstance(output, Tensor) else f"a {type(output).__name__}"
    if found != expected:
        raise InputError(f"it maps {tuple(given.shape)} to {found}, not to {expected}")


def _require_same(graph: bytes, part: nn.Module, inputs: Tensor) -> None:
    session = onnx_session(graph)
    if not session.get_inputs():
        raise InputError("the exported graph ignores its input, as happens when forward() goes through NumPy")
    found = session.run(None, {session.get_inputs()[0].name: inputs.numpy()})[0]
    with torch.no_grad():
        expected = part.eval()(inputs).numpy()
    if found.shape != expected.shape or not np.allclose(found, expected, rtol=1e-2, atol=1e-2 * np.abs(expected).max()):
        raise InputError(
            f"for {tuple(inputs.shape)} the exported graph gives other values than torch, as happens when forward() "
            "draws random numbers, branches on values, or takes a size with len()"
        )


def _require_plain(key: str, arguments: Any) -> None:
    try:
        json.dumps(dict(arguments), allow_nan=False)
    except (TypeError, ValueError) as error:
        raise InputError(f"{key} may hold only numbers, text and lists, since the model file stores it.") from error


def check_encoder(cnn: EpochClassifier) -> None:
    """Raise `InputError` unless the encoder exports to a graph that gives its values. Its weights stay as they are."""
    name, channels = f"model.encoder={cnn.settings['encoder']}", cnn.settings["channels"]
    _require_plain("encoder_args", cnn.settings["encoder_args"])
    if any(isinstance(one, nn.modules.batchnorm._BatchNorm) and not one.track_running_stats for one in cnn.modules()):
        raise InputError(
            f"{name} has a batch norm with track_running_stats=False, so an epoch's stage would depend on the epochs "
            f"that share its batch. Leave that argument out, or use GroupNorm. {CONTRACTS['encoder']}"
        )
    with _exporting(name, CONTRACTS["encoder"]):
        graph = encoder_graph(cnn.encoder, channels)
        for count in (1, 5):
            _require_same(graph, cnn.encoder, torch.randn(count, channels, EPOCH_SAMPLES))


def check_head(head: Any, window: int) -> None:
    """Raise `InputError` unless the sequence head exports to a graph that gives its values."""
    name, width = f"model.sequence={head.settings['sequence']}", head.settings["width"]
    _require_plain("sequence_args", head.settings["sequence_args"])
    with _exporting(name, CONTRACTS["sequence"]):
        _require_same(window_graph(head, width, window), head, torch.randn(window, 1, width))


def check_architecture(architecture: Architecture, channels: int, classes: int, window: int) -> None:
    """Build, run, differentiate and export the plug-ins, on copies that are thrown away."""
    with _trying(f"model.encoder={qualified_name(architecture.encoder)} cannot be used", CONTRACTS["encoder"]):
        cnn = EpochClassifier(architecture.encoder, channels, classes, architecture.encoder_args)
        if plugin := not is_built_in("encoder", architecture.encoder):
            signals = torch.randn(4, channels, EPOCH_SAMPLES)
            _require_shape(features := cnn.encoder(signals), signals, (4, cnn.width))
            if not features.isfinite().all():
                raise InputError("it gives values that are not finite")
            cnn.head(features).sum().backward()
    if plugin:
        check_encoder(cnn)
    with _trying(f"model.sequence={qualified_name(architecture.sequence)} cannot be used", CONTRACTS["sequence"]):
        head: Any = sequence_head(architecture.sequence, cnn.width, classes, 1, architecture.sequence_args)
        if is_built_in("sequence", architecture.sequence):
            return
        features = torch.randn(3, window, cnn.width)
        _require_shape(logits := head.plugin(features), features, (3, window, classes))
        logits.sum().backward()
    check_head(head, window)


def _require_kind(key: str, built: list[Any], kind: type) -> None:
    if wrong := [one for one in built if not isinstance(one, kind)]:
        raise InputError(
            f"{type(wrong[0]).__name__} is under {key}, but is no subclass of Lightning's {kind.__name__}."
        )


def _check_stock_callbacks(callbacks: list[Any], has_logger: bool) -> None:
    """Refuse now what Lightning would refuse only in training, once the run folder has recorded the setting."""
    if not has_logger and any(isinstance(one, LearningRateMonitor) for one in callbacks):
        raise InputError("LearningRateMonitor needs a logger. Leave out logger=none.")
    if not all(type(one).__module__.startswith("lightning.") for one in callbacks):
        return  # a user's callback may log names of its own
    for one in callbacks:
        if isinstance(one, EarlyStopping | ModelCheckpoint) and one.monitor not in (None, "step", "epoch", *_LOGGED):
            raise InputError(
                f"{type(one).__name__} monitors '{one.monitor}', which nothing logs. Choose from: {', '.join(_LOGGED)}."
            )


def check_extensions(extensions: Extensions, hardware: Hardware, channels: int, classes: int) -> None:
    """Raise `InputError` unless the user's augmentation, loss, optimiser, callbacks and loggers can be used."""
    signals, logits = torch.randn(4, channels, EPOCH_SAMPLES), nn.Parameter(torch.randn(4, classes))
    if extensions.augmentation:
        augmentation = extensions.augmentation()
        with _trying("The augmentation cannot be used", _AUGMENTATION):
            _require_shape(augmentation(signals), signals, tuple(signals.shape))
    if extensions.loss:
        loss, candidates = extensions.loss(), torch.arange(4)[:, None] % classes == torch.arange(classes)
        with _trying("The loss cannot be used", _LOSS):
            value = batch_loss(loss)(logits, Batch(signals, candidates, torch.ones(4), torch.ones_like(candidates)))
            _require_shape(value, logits, ())
            value.backward()
    if extensions.optimizer and not isinstance(extensions.optimizer([logits], lr=1e-3), torch.optim.Optimizer):
        raise InputError("optimizer._target_ must name a subclass of torch.optim.Optimizer, such as torch.optim.SGD.")
    _require_kind("callbacks", callbacks := extensions.callbacks(), Callback)
    with quiet_lightning(), tempfile.TemporaryDirectory() as scratch:
        loggers = extensions.loggers(Path(scratch), "cnn") if extensions.loggers else None
        _require_kind("logger", loggers or [], Logger)
        _check_stock_callbacks(callbacks, has_logger=loggers != [])
        new_trainer(hardware, callbacks, extensions.trainer(), default_root_dir=scratch)
