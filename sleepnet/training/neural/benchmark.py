"""Checking that a device computes what the CPU computes, and timing it."""

import time
from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from sleepnet.core.epochs import EPOCH_SAMPLES
from sleepnet.core.plugins import cause_of
from sleepnet.core.stored_names import built_in_names
from sleepnet.nn.multimodal import HeartEncoder, JoiningHead
from sleepnet.nn.network import EpochClassifier, sequence_head
from sleepnet.nn.robustsleepnet import RobustSleepNet
from sleepnet.training.neural.losses import partial_label_loss
from sleepnet.training.neural.pretraining import PairMatcher

PRECISIONS = {"fp32": None, "bf16": torch.bfloat16, "fp16": torch.float16}
# The largest relative errors of (the loss, a layer's gradient) that rounding explains. Rounding changes which value
# wins a max-pool, so gradients differ far more than losses. "fp32" allows for the TF32 that cuDNN uses by default.
_LIMITS = {"fp32": (2e-3, 0.15), "bf16": (0.02, 0.45), "fp16": (0.01, 0.25)}
_CLASSES, _WIDTH, _UNITS = 5, 3072, 128
_EPOCHS, _SEQUENCES, _WINDOWS = (64,), (32, 16), (4, 21)  # about the usual batches
_CAST_TO_FP32 = ("robustsleepnet", "multimodal", "heart")  # these do so inside, against mixed precision
_LOSS_SCALE = 1024.0  # keeps fp16's gradients from vanishing, as Lightning's scaler does in training
_STEP, _DIRECTIONS, _SLOPE_LIMIT = 0.01, 6, 0.3


@dataclass(frozen=True)
class Trial:
    """One network at one precision. Errors are relative to the CPU, in fp64 where the network allows it."""

    network: str
    precision: str
    loss_error: float = float("nan")
    gradient_error: float = float("nan")  # of the layer that differs most
    dropout_error: float = float("nan")  # with dropout on: of the gradient against the loss's own slope; fp32 only
    epochs_per_second: float = float("nan")
    failure: str | None = None

    @property
    def passed(self) -> bool:
        loss, gradient = _LIMITS[self.precision]
        agrees = self.loss_error <= loss and self.gradient_error <= gradient
        return agrees and (self.precision != "fp32" or self.dropout_error <= _SLOPE_LIMIT)


def _signals(*shape: int) -> Tensor:
    return torch.randn(*shape, 1, EPOCH_SAMPLES) * (0.5 + torch.rand(*shape, 1, 1))


def _case(name: str) -> tuple[nn.Module, Tensor, Tensor]:
    """Build a network, with made-up inputs and labels that are the same on every machine."""
    torch.manual_seed(0)
    network: nn.Module
    shape: tuple[int, ...]
    if name == "robustsleepnet":
        network, shape, inputs = RobustSleepNet(), _WINDOWS, torch.randn(*_WINDOWS, 2, 1800)
    elif name == "multimodal":  # its head, on the features of two signals that are mostly present
        network, shape = JoiningHead([128, 64], 0, _CLASSES, _UNITS, bidirectional=False), _SEQUENCES
        nn.init.normal_(network.head.weight, std=0.1)  # it starts at zero, which would hide the layers before it
        inputs = torch.cat([torch.randn(*shape, 128 + 64).relu(), torch.rand(*shape, 2).add(0.3).round()], dim=2)
    elif name == "pretrain":
        cnn, shape = EpochClassifier("compact", 1, _CLASSES), (6, 2, _CLASSES)
        network, inputs = PairMatcher(cnn.encoder, cnn.width, temperature=0.2), _signals(*shape)
    elif name in built_in_names("sequence head"):
        network, shape = sequence_head(name, _WIDTH, _CLASSES, _UNITS), _SEQUENCES
        inputs = torch.randn(*shape, _WIDTH).relu()
    else:
        network = EpochClassifier(HeartEncoder if name == "heart" else name, 1, _CLASSES)
        shape, inputs = _EPOCHS, _signals(*_EPOCHS)
    return network, inputs, nn.functional.one_hot(torch.randint(_CLASSES, shape), _CLASSES).bool()


def _without_dropout(network: nn.Module) -> nn.Module:
    """Copy a network with its dropout and other noise off, since devices draw different random numbers."""
    network = deepcopy(network)
    for layer in network.modules():
        layer.training = isinstance(layer, nn.RNNBase | nn.modules.batchnorm._BatchNorm)
        if isinstance(layer, nn.RNNBase):
            layer.dropout = 0.0
    return network


def _loss(network: nn.Module, inputs: Tensor, labels: Tensor, dtype: torch.dtype | None) -> Tensor:
    with torch.autocast(inputs.device.type, dtype, enabled=dtype is not None):
        logits = network(inputs)
    return partial_label_loss(logits, labels, torch.ones(labels.shape[:-1], device=labels.device))


def _gradients(
    network: nn.Module, inputs: Tensor, labels: Tensor, dtype: torch.dtype | None
) -> tuple[float, list[Tensor]]:
    loss = _loss(network, inputs, labels, dtype)
    gradients = torch.autograd.grad(loss * _LOSS_SCALE, [one for one in network.parameters() if one.requires_grad])
    return loss.item(), [gradient.cpu().double() / _LOSS_SCALE for gradient in gradients]


def _worst(found: list[Tensor], expected: list[Tensor]) -> float:
    """Find the largest relative error of a layer. A gradient near zero is judged against 1% of the largest."""
    floor = max(float(one.norm()) for one in expected) / 100
    errors = [
        (ours - theirs).norm() / theirs.norm().clamp(min=floor) for ours, theirs in zip(found, expected, strict=True)
    ]
    return float(torch.stack(errors).max())


def _dropout_error(network: nn.Module, inputs: Tensor, labels: Tensor) -> float:
    """Measure how far small random steps change the loss otherwise than the gradient says, under one dropout mask.

    The steps move the first layer's biases or gains, whose gradient has come back through every other layer.
    """
    moved = next(parameter for parameter in network.parameters() if parameter.ndim == 1 and parameter.requires_grad)
    start, steps = moved.detach().clone(), _STEP * torch.randn(_DIRECTIONS, len(moved)).to(moved.device)

    def loss_after(step: Tensor) -> Tensor:
        moved.data.copy_(start + step)
        torch.manual_seed(1)
        return _loss(network, inputs, labels, None)

    found = torch.tensor([(loss_after(step).item() - loss_after(-step).item()) / 2 for step in steps])
    promised = (steps @ torch.autograd.grad(loss_after(0 * start), moved)[0]).cpu()
    return float((found - promised).norm() / found.norm())


def _epochs_per_second(step: Callable[[], Tensor], epochs: int, seconds: float) -> float:
    step().item()  # the first step also chooses kernels
    steps, began = 0, time.perf_counter()
    while not steps or time.perf_counter() - began < seconds:
        loss, steps = step(), steps + 1
    loss.item()  # waits for the device
    return steps * epochs / (time.perf_counter() - began)


def _speed(network: nn.Module, inputs: Tensor, labels: Tensor, dtype: torch.dtype | None, seconds: float) -> float:
    optimizer = torch.optim.AdamW(network.parameters(), 1e-5, fused=inputs.device.type != "mps")

    def step() -> Tensor:
        optimizer.zero_grad()
        (loss := _loss(network, inputs, labels, dtype)).backward()
        optimizer.step()
        return loss

    return _epochs_per_second(step, labels.shape[:-1].numel(), seconds)


def trials(device: torch.device, networks: list[str], precisions: list[str], seconds: float) -> Iterator[Trial]:
    """Compare a training step of each network with the CPU's, and time such steps for ``seconds``."""
    for name in networks:
        network, inputs, labels = _case(name)
        exact = torch.float32 if name in _CAST_TO_FP32 else torch.float64
        expected_loss, expected = _gradients(_without_dropout(network).to(exact), inputs.to(exact), labels, None)
        for precision in precisions:
            try:
                dtype, batch = PRECISIONS[precision], (inputs.to(device), labels.to(device))
                loss, gradients = _gradients(_without_dropout(network).to(device), *batch, dtype)
                own = deepcopy(network).to(device)
                dropout = _dropout_error(own, *batch) if dtype is None else float("nan")
                errors = (abs(loss / expected_loss - 1), _worst(gradients, expected), dropout)
                yield Trial(name, precision, *errors, _speed(own, *batch, dtype, seconds))
            except (RuntimeError, TypeError) as error:  # a missing kernel, or too little memory
                yield Trial(name, precision, failure=cause_of(error))
