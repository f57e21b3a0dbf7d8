"""Does a device compute what the CPU computes, and how fast? For people whose GPU has never run sleepnet."""

import time
from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from sleepnet.core.epochs import EPOCH_SAMPLES
from sleepnet.core.plugins import cause_of
from sleepnet.core.stored_names import built_in_names
from sleepnet.nn.dropout import Dropout
from sleepnet.nn.network import EpochClassifier, sequence_head
from sleepnet.training.neural.losses import partial_label_loss

PRECISIONS = {"fp32": None, "bf16": torch.bfloat16, "fp16": torch.float16}
# The largest relative errors of (the loss, a layer's gradient) that rounding explains. Rounding changes which value
# wins a max-pool, so gradients differ far more than losses. "fp32" allows for the TF32 that cuDNN uses by default.
_LIMITS = {"fp32": (2e-3, 0.15), "bf16": (0.02, 0.45), "fp16": (0.01, 0.25)}
_CLASSES, _WIDTH, _UNITS = 5, 3072, 128
_EPOCHS, _SEQUENCES = (64,), (32, 16)  # the default recipe's batches
_LOSS_SCALE = 1024.0  # keeps fp16's gradients from vanishing, as Lightning's scaler does in training
_STEP, _DIRECTIONS, _SLOPE_LIMIT = 0.01, 6, 0.3


@dataclass(frozen=True)
class Trial:
    """One network at one precision. Errors are relative to the CPU in fp64."""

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


def _case(name: str) -> tuple[nn.Module, Tensor, Tensor]:
    """A fresh network, with made-up inputs and labels that are the same on every machine."""
    torch.manual_seed(0)
    if name in built_in_names("encoder"):
        network: nn.Module = EpochClassifier(name, 1, _CLASSES)
        shape, inputs = _EPOCHS, torch.randn(*_EPOCHS, 1, EPOCH_SAMPLES) * (0.5 + torch.rand(*_EPOCHS, 1, 1))
    else:
        network, shape = sequence_head(name, _WIDTH, _CLASSES, _UNITS), _SEQUENCES  # type: ignore[assignment]
        inputs = torch.randn(*_SEQUENCES, _WIDTH).relu()
    return network, inputs, nn.functional.one_hot(torch.randint(_CLASSES, shape), _CLASSES).bool()


def _without_dropout(network: nn.Module) -> nn.Module:
    """Devices draw different random numbers, so they can be compared only without it."""
    network = deepcopy(network)
    for layer in network.modules():
        if isinstance(layer, nn.LSTM):
            layer.dropout = 0.0
        elif isinstance(layer, Dropout | nn.Dropout):
            layer.eval()
    return network


def _loss(network: nn.Module, inputs: Tensor, labels: Tensor, dtype: torch.dtype | None) -> Tensor:
    with torch.autocast(inputs.device.type, dtype, enabled=dtype is not None):
        logits = network(inputs)
    return partial_label_loss(logits, labels, torch.ones(labels.shape[:-1], device=labels.device))


def _gradients(
    network: nn.Module, inputs: Tensor, labels: Tensor, dtype: torch.dtype | None
) -> tuple[float, list[Tensor]]:
    loss = _loss(network, inputs, labels, dtype)
    gradients = torch.autograd.grad(loss * _LOSS_SCALE, list(network.parameters()))
    return loss.item(), [gradient.cpu().double() / _LOSS_SCALE for gradient in gradients]


def _worst(found: list[Tensor], expected: list[Tensor]) -> float:
    """A layer whose gradient is all but zero is judged against a hundredth of the largest."""
    floor = max(float(one.norm()) for one in expected) / 100
    errors = [
        (ours - theirs).norm() / theirs.norm().clamp(min=floor) for ours, theirs in zip(found, expected, strict=True)
    ]
    return float(torch.stack(errors).max())


def _dropout_error(network: nn.Module, inputs: Tensor, labels: Tensor) -> float:
    """With the same dropout drawn each time, small random steps must change the loss as the gradient promises.

    The steps move the first layer's biases or gains, whose gradient has come back through every other layer.
    """
    moved = next(parameter for parameter in network.parameters() if parameter.ndim == 1)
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
    """Compare a training step of each network with the CPU's in fp64, and time such steps for ``seconds``."""
    for name in networks:
        network, inputs, labels = _case(name)
        expected_loss, expected = _gradients(_without_dropout(network).double(), inputs.double(), labels, None)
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
