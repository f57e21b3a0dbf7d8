"""The loggers of a fold, and what TensorBoard shows of a finished network."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from lightning.pytorch.loggers import TensorBoardLogger
from numpy.typing import NDArray
from torch import nn

from sleepnet.core.epochs import EPOCH_SAMPLES, RATE
from sleepnet.core.hypnogram import Hypnogram
from sleepnet.core.stages import UNSCORED
from sleepnet.evaluation.metrics import kappa
from sleepnet.nn.encoder import first_layers
from sleepnet.nn.network import EpochClassifier
from sleepnet.report import plots
from sleepnet.report.run.plots import pair_figure
from sleepnet.stagers.network import NetworkStager
from sleepnet.stagers.protocol import Fitted
from sleepnet.training.method import Fold
from sleepnet.training.neural.subjects import Subjects

HERTZ = np.arange(0.3, RATE / 2, 0.5)  # off the whole numbers, which a layer's stride would meet at one phase only
_TRAINING_NIGHTS = 5  # shown where there are no validation subjects


def loggers(fold: Fold, name: str) -> list[Any]:
    """Build the user's loggers for a phase, or else a TensorBoard logger."""
    if fold.extensions.loggers is None:
        return [TensorBoardLogger(fold.folder / "logs", name=name, version="", default_hp_metric=False)]
    return fold.extensions.loggers(fold.folder / "logs", name)


@torch.no_grad()
def frequency_responses(encoder: nn.Module, channels: int) -> list[NDArray[np.float32]]:
    """Measure how each filter of an encoder's first layers responds to a tone on the EEG.

    Tones work for any kind of layer, also one that reads a spectrogram.

    Returns
    -------
    list of array (filters, frequencies)
        For each layer, the size of the change that a tone at each of `HERTZ` makes, with a peak of 1 for each filter.
    """
    noise = 0.01 * torch.randn(channels, EPOCH_SAMPLES, generator=torch.Generator().manual_seed(0))
    signals, responses = noise.repeat(len(HERTZ) + 1, 1, 1), []
    signals[1:, 0] += torch.from_numpy(np.sin(2 * np.pi * HERTZ[:, None] * np.arange(EPOCH_SAMPLES) / RATE)).float()

    def measure(layer: nn.Module, _: Any, output: Any) -> None:
        if isinstance(output, torch.Tensor) and len(output) == len(signals):
            maps = output.movedim(-1, 1) if isinstance(layer, nn.Linear) else output
            sizes = (maps[1:] - maps[:1]).reshape(len(HERTZ), maps.shape[1], -1).norm(dim=2).T
            responses.append((sizes / sizes.amax(dim=1, keepdim=True).clamp(min=1e-12)).numpy())

    hooks = [layer.register_forward_hook(measure) for layer in first_layers(encoder)]
    encoder.eval()(signals)
    for hook in hooks:
        hook.remove()
    return responses


@plots.plot_style()
def _figures(cnn: EpochClassifier, nights: list[tuple[Hypnogram, Hypnogram]], counts: Any, role: str) -> dict[str, Any]:
    scored, predicted = max(nights, key=lambda pair: len(set(pair[0].stages)))
    figures = {f"{role}/hypnogram": pair_figure(f"A {role} recording", scored, predicted)}
    figures[f"{role}/confusion"], axes = plots.new_figure(width=4, height=4)
    plots.draw_confusion(axes, counts, predicted.scheme.classes if predicted.scheme else ())
    if layers := frequency_responses(cnn.encoder, cnn.settings["channels"]):
        figure, panels = plots.new_figure(1, len(layers), width=5 * len(layers), squeeze=False)
        for axes, sizes in zip(panels[0], layers, strict=True):
            axes.pcolormesh(HERTZ, np.arange(len(sizes)), sizes[np.argsort(sizes.argmax(axis=1))], vmin=0)
            axes.set(xlabel="Frequency (Hz)", ylabel="Filters, by their peak", title="First layer's response to a tone")
        figures["encoder/frequency_responses"] = figure
    return figures


def _flat(settings: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in settings.items():
        if isinstance(value, Mapping):
            flat |= _flat(value, f"{prefix}{name}.")
        else:
            flat[prefix + name] = value if isinstance(value, int | float) else str(value)
    return flat


def log_model(
    fitted: Fitted, cnn: EpochClassifier, subjects: Subjects, fold: Fold, settings: Mapping[str, Any]
) -> None:
    """Give TensorBoard the default variant's confusions and a hypnogram, the first layer, and settings with scores.

    ``subjects`` are the validation subjects, or else the training ones, with their final features.
    """
    boards = [one for one in loggers(fold, "model") if isinstance(one, TensorBoardLogger)]
    if not boards or not isinstance(stager := fitted.stager, NetworkStager):
        return
    from matplotlib.backends.backend_agg import FigureCanvasAgg

    role, nights = ("validation", fold.validation) if fold.validation else ("training", fold.train[:_TRAINING_NIGHTS])
    variant, scheme, pairs, paths = fitted.variant(None), fold.scheme, [], []
    for night, features in zip(nights, subjects.by_night(subjects.features), strict=False):
        evidence = stager.calibrated(stager.night_logits(features.astype(np.float32), night.epochs.usable))
        paths.append(variant.decode(evidence[variant.source], night.epochs.usable)[0])
        stages = np.array([*scheme.classes, UNSCORED])[paths[-1]]
        pairs.append((Hypnogram.of(night.scoring.stages), Hypnogram.of(stages, scheme=scheme)))  # no clock time
    labels, given = np.concatenate([night.labels(scheme) for night in nights]), np.concatenate(paths)
    counts = np.zeros((len(scheme.classes),) * 2, dtype=int)
    np.add.at(counts, (labels[labels >= 0], given[labels >= 0]), 1)
    scores = {"kappa": kappa(labels, given, len(counts)), "accuracy": counts.trace() / max(counts.sum(), 1)}
    study = {"seed": fold.seed, "scheme": scheme.name, "eeg": fold.inputs.eeg, **fold.extensions.settings}
    for tag, figure in _figures(cnn, pairs, counts.tolist(), role).items():
        pixels, size = FigureCanvasAgg(figure).print_to_buffer()
        for board in boards:
            board.experiment.add_image(tag, np.frombuffer(pixels, np.uint8).reshape(*size[::-1], 4), 0, None, "HWC")
    for board in boards:
        board.log_hyperparams(_flat({**settings, **study}), {f"final/{role}_{key}": scores[key] for key in scores})
        board.finalize("success")
