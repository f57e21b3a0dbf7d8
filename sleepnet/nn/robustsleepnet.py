"""RobustSleepNet (Guillot and Thorey 2021): stages a window of epochs from any number of EEG and EOG leads.

It departs from the paper in one way: a lead may be absent in some epochs of a window. Staging runs the same
arithmetic without torch, in `sleepnet.stagers.robustsleepnet.network`.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor, nn

_FRAME, _HOP, _BINS = 128, 60, 65  # samples at 60 Hz
_POWER_FLOOR, _LEAST_DEVIATION = 1e-20, 1e-6
# The names of the layers in the authors' files, and here.
_PUBLISHED_LAYERS = {
    "encoder_eeg.encoder.filter_reduction": "bands",
    "encoder_eeg.encoder.gru": "frame_gru",
    "reducer_eeg.reduction": "reduction",
    "sequence_encoder.encoder": "sequence",
    "residual_connection": "shortcut",
}
_PUBLISHED_HEADS = {
    "over_leads": [f"encoder_eeg.encoder.channel_attention.attention_{head}" for head in range(4)],
    "over_frames": ["reducer_eeg.attention"],
}
_PUBLISHED_ATTENTION = {
    "context_matrix.weight": "context.weight",
    "context_matrix.bias": "context.bias",
    "context_vector.weight": "query",
}


def log_spectra(samples: Tensor) -> Tensor:
    """Turn epochs of (..., 1800) samples at 60 Hz into log10 power, as (..., 28 frames, 65 bins)."""
    window = torch.hann_window(_FRAME, periodic=False, device=samples.device)
    spectra = torch.fft.rfft(samples.float().unfold(-1, _FRAME, _HOP) * (window / window.sum()))
    return (spectra.real.square() + spectra.imag.square()).clamp(min=_POWER_FLOOR).log10()


def standardised(spectra: Tensor, present: Tensor) -> Tensor:
    """Give each bin of each lead a mean of 0 and a deviation of 1, over the window's epochs in which it is present."""
    counted = present[..., None, None].to(spectra.dtype)
    frames = (counted.sum(dim=1, keepdim=True) * spectra.shape[3]).clamp(min=2)
    centred = (spectra - (spectra * counted).sum(dim=(1, 3), keepdim=True) / frames) * counted
    variance = centred.square().sum(dim=(1, 3), keepdim=True) / (frames - 1)
    return centred / variance.clamp(min=_LEAST_DEVIATION**2).sqrt()


class Attention(nn.Module):
    """Pools (..., items, width) to (..., heads × width): each head is a weighted mean of the items."""

    def __init__(self, width: int, context: int, heads: int = 1) -> None:
        super().__init__()
        self.context = nn.Linear(width, heads * context)
        self.query = nn.Parameter(torch.randn(heads, context) / context**0.5)

    def forward(self, items: Tensor, present: Tensor | None = None) -> Tensor:
        if items.shape[-2] == 1:  # every head can only choose the one item
            return items.squeeze(-2).tile(len(self.query))
        scores = (self.context(items).tanh().unflatten(-1, self.query.shape) * self.query).sum(dim=-1)
        if present is not None:
            scores = scores.masked_fill(~present[..., None], torch.finfo(scores.dtype).min)
        return (scores.softmax(dim=-2).transpose(-1, -2) @ items).flatten(-2)


class ResidualGru(nn.Module):
    """The mean of a bidirectional GRU and a linear shortcut, from (batch, epochs, width) to (batch, epochs, 100)."""

    def __init__(self, width: int, dropout: float) -> None:
        super().__init__()
        self.shortcut = nn.Linear(width, 100)
        self.gru = nn.GRU(width, 50, batch_first=True, bidirectional=True)
        self.dropout = nn.Dropout(dropout)

    def forward(self, features: Tensor) -> Tensor:
        return self.dropout((self.shortcut(features) + self.gru(features)[0]) / 2)


class RobustSleepNet(nn.Module):
    """Spectrograms, attention over leads, a GRU over each epoch's frames, and two more over the epochs.

    Parameters
    ----------
    classes : int
        The number of outputs. The published weights have five: W, N1, N2, N3 and REM.
    dropout : float

    Examples
    --------
    >>> RobustSleepNet()(torch.randn(1, 21, 2, 1800)).shape
    torch.Size([1, 21, 5])
    """

    def __init__(self, classes: int = 5, dropout: float = 0.5) -> None:
        super().__init__()
        self.bands = nn.Linear(_BINS, 32)
        self.over_leads = Attention(32, context=30, heads=4)
        self.frame_gru = nn.GRU(128, 64, batch_first=True, bidirectional=True)
        self.reduction = nn.Linear(128, 50)
        self.over_frames = Attention(50, context=25)
        self.sequence = nn.Sequential(ResidualGru(50, dropout), ResidualGru(100, dropout))
        self.classifier = nn.Linear(100, classes)
        self.dropout = nn.Dropout(dropout)

    @classmethod
    def from_arrays(cls, weights: Mapping[str, NDArray[Any]], dropout: float = 0.5) -> RobustSleepNet:
        """Build a network from the weights that a stager holds."""
        network = cls(len(weights["classifier.bias"]), dropout)
        network.load_state_dict({name: torch.tensor(array) for name, array in weights.items()})
        return network

    @classmethod
    def from_published(cls, state: Mapping[str, Tensor]) -> RobustSleepNet:
        """Build a network from the tensors in one of its authors' files."""
        left, renamed = dict(state), {}
        for layer, heads in _PUBLISHED_HEADS.items():
            for theirs, ours in _PUBLISHED_ATTENTION.items():
                renamed[f"{layer}.{ours}"] = torch.cat([left.pop(f"{head}.{theirs}") for head in heads])
        for name, tensor in left.items():
            for theirs, ours in _PUBLISHED_LAYERS.items():
                name = name.replace(theirs, ours)
            renamed[name] = tensor
        network = cls()
        network.load_state_dict(renamed)
        return network

    def arrays(self) -> dict[str, NDArray[Any]]:
        """Copy the weights out, as a stager holds them."""
        return {name: tensor.detach().float().cpu().numpy().copy() for name, tensor in self.state_dict().items()}

    def encode(self, spectra: Tensor, present: Tensor) -> Tensor:
        """Turn `log_spectra` of (batch, epochs, leads, 28, 65) into features of (batch, epochs, 50)."""
        bands = self.bands(standardised(spectra, present)).transpose(2, 3)
        frames = self.over_leads(bands, present[:, :, None]).flatten(0, 1)
        frames = self.dropout(self.frame_gru(self.dropout(frames))[0])
        return self.over_frames(self.reduction(frames)).unflatten(0, spectra.shape[:2])

    def classify(self, features: Tensor) -> Tensor:
        """Turn features of (batch, epochs, 50) into logits of (batch, epochs, classes)."""
        return self.classifier(self.sequence(features))

    def forward(self, samples: Tensor, present: Tensor | None = None) -> Tensor:
        """Stage windows of epochs. The published weights learnt from windows of 21.

        Parameters
        ----------
        samples : Tensor (batch, epochs, leads, 1800)
            At 60 Hz, in any unit.
        present : bool Tensor (batch, epochs, leads), optional
            The leads to read in each epoch; all of them by default.

        Returns
        -------
        Tensor (batch, epochs, classes)
            Logits.
        """
        if present is None:
            present = torch.ones(samples.shape[:3], dtype=torch.bool, device=samples.device)
        return self.classify(self.encode(log_spectra(samples), present))
