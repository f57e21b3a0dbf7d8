"""The parts of ``model=multimodal``: an encoder of heartbeats, and a head that joins whichever signals are present."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor, nn

from sleepnet.nn.encoder import Encoder
from sleepnet.nn.lstm import State, recurrent_precision

_UNKNOWN_BELOW = -4.0  # in the heart's input, a lower value marks a moment without a plausible beat
_EPOCH = 120  # samples of the heart's input: 30 s at 4 Hz
_BAND_EDGES_HZ = (0.01, 0.025, 0.04, 0.06, 0.09, 0.125, 0.16, 0.21, 0.26, 0.31, 0.38, 0.46, 0.58, 0.75, 1.0, 1.4)
_HEART_FILTERS = 32
_PERSON_SPREAD = 0.7  # standard deviations
_TOKEN, _ATTENTION_HEADS = 64, 4


class HeartEncoder(Encoder):
    """Maps the last 25 epochs of intervals between beats, as (epochs, 1, 3000), to (epochs, width).

    Each half-minute is described by its level, its extremes and its spectrum, and two convolutions run over those.
    Both the descriptions and what the convolutions make of them are averaged, over a short and a long recent past.
    Like wav2sleep and SleepECG it sees minutes of beats; unlike them, none that come after the epoch.
    """

    basis: Tensor
    bands: Tensor

    def __init__(self, channels: int = 1) -> None:
        super().__init__()
        hertz = torch.arange(1, 85) / 60
        angles = torch.outer(torch.arange(2 * _EPOCH) / 4, hertz) * (2 * math.pi)
        basis = torch.cat([angles.cos(), angles.sin()], dim=1) * torch.hann_window(2 * _EPOCH)[:, None]
        edges = torch.tensor(_BAND_EDGES_HZ)
        bands = ((hertz[:, None] >= edges[:-1]) & (hertz[:, None] < edges[1:])).float()
        self.register_buffer("basis", basis, persistent=False)
        self.register_buffer("bands", torch.cat([bands, bands]), persistent=False)
        described = 2 * bands.shape[1] + 7
        self.standardise = nn.BatchNorm1d(described)
        self.layers = nn.Sequential(
            nn.Conv1d(described, _HEART_FILTERS, 3, padding=1, bias=False),
            nn.BatchNorm1d(_HEART_FILTERS),
            nn.ReLU(),
            nn.Conv1d(_HEART_FILTERS, _HEART_FILTERS, 3, padding=2, dilation=2, bias=False),
            nn.BatchNorm1d(_HEART_FILTERS),
            nn.ReLU(),
        )
        self.recency = nn.Parameter(torch.arange(-23.0, 1) / torch.tensor([[1.0], [8.0]]))
        self.width = 2 * (described + _HEART_FILTERS)

    def forward(self, intervals: Tensor) -> Tensor:
        with torch.autocast(intervals.device.type, enabled=False):  # the rhythms are a few per cent of the level
            described = self._described(intervals.float()[:, 0].unflatten(1, (-1, _EPOCH)))
        described = self.standardise(described.transpose(1, 2))
        if self.training:  # hearts differ more between people than between stages
            described = described + _PERSON_SPREAD * torch.randn_like(described[..., :1])
        maps = torch.cat([described, self.layers(described).to(described.dtype)], dim=1)
        return (maps @ self.recency.softmax(dim=1).T.to(maps.dtype)).flatten(1)

    def _described(self, epochs: Tensor) -> Tensor:
        known = (epochs > _UNKNOWN_BELOW).float()
        count = known.sum(dim=2, keepdim=True)
        level = (epochs * known).sum(dim=2, keepdim=True) / count.clamp(min=1)
        around = (epochs - level) * known
        steps = ((epochs[..., 1:] - epochs[..., :-1]) * known[..., 1:] * known[..., :-1]).abs()
        sizes = [around.amax(dim=2), -around.amin(dim=2), steps.amax(dim=2), steps.mean(dim=2)]
        own = torch.cat([level, (torch.stack(sizes, dim=2) + 1e-3).log()], dim=2)[:, 1:]
        minutes = torch.cat([around[:, :-1], around[:, 1:]], dim=2)
        power = ((minutes @ self.basis).square() @ self.bands + 1e-3).log()
        shape = power - power.mean(dim=2, keepdim=True)
        there = (count[:, 1:] > 0).float()
        change = (level[:, 1:] - level[:, :-1]) * (count[:, :-1] > 0).float()
        return torch.cat([own, change, power, shape, count[:, 1:] / _EPOCH], dim=2) * there

    def first_convolutions(self) -> list[nn.Module]:
        return [self.layers[0]]

    def last_convolutions(self) -> list[nn.Module]:
        return [self.layers[3]]


class JoiningHead(nn.Module):
    """Attention over the signals that are present, then an LSTM over the epochs.

    It takes (time, batch, inputs): each signal's features, then a 1 or 0 for each signal's presence, then any
    covariates. It gives (time, batch, classes), as a correction to a gated sum of each signal's own logits.

    Parameters
    ----------
    widths : sequence of int
        The number of features of each signal.
    covariates, classes, units : int
    bidirectional : bool
        Whether it also sees later epochs.
    """

    def __init__(self, widths: Sequence[int], covariates: int, classes: int, units: int, bidirectional: bool) -> None:
        super().__init__()
        self.widths, self.covariates = list(widths), covariates
        self.classifiers = nn.ModuleList(nn.Linear(width, classes).requires_grad_(False) for width in widths)
        self.tokens = nn.ModuleList(nn.Linear(width + classes, _TOKEN) for width in widths)
        self.dropout = nn.Dropout(0.3)
        self.attention = nn.Linear(_TOKEN, _ATTENTION_HEADS)
        self.gates = nn.Linear(len(widths), len(widths))
        joined = _TOKEN + classes + len(widths) + covariates
        self.lstm = nn.LSTM(joined, units, bidirectional=bidirectional)
        self.head = nn.Linear(units * (1 + bidirectional) + len(widths) + covariates, classes)
        for layer in (self.gates, self.head):
            nn.init.zeros_(layer.weight)
            nn.init.zeros_(layer.bias)

    @property
    def mask(self) -> slice:
        """Where the inputs say which signals are present."""
        return slice(sum(self.widths), sum(self.widths) + len(self.widths))

    def step(self, inputs: Tensor, state: State | None) -> tuple[Tensor, State]:
        """Give the logits, and the LSTM's state to go on from."""
        inputs = inputs.float()
        present, known = inputs[..., self.mask], inputs[..., self.mask.start :]
        own_logits, tokens = [], []
        signals = inputs[..., : self.mask.start].split(self.widths, dim=-1)
        for features, classifier, token in zip(signals, self.classifiers, self.tokens, strict=True):
            # One dropout for a whole sequence acts as a new person does, and the LSTM cannot average it away.
            dropped = features * self.dropout(torch.ones_like(features[:1]))
            own_logits.append(classifier(dropped).float().log_softmax(dim=-1).clamp(min=-10))
            tokens.append(token(torch.cat([dropped, own_logits[-1].exp()], dim=-1)).relu())
        stacked = torch.stack(tokens, dim=2).float()  # (time, batch, signals, token)
        weights = (self.attention(stacked).float() - 1e4 * (1 - present[..., None])).softmax(dim=2)
        weights = weights * present[..., None]
        pooled = (weights[..., None] * stacked.unflatten(3, (_ATTENTION_HEADS, -1))).sum(dim=2).flatten(2)
        gates = 2 * self.gates(present).float().sigmoid() * present
        start = (gates[..., None] * torch.stack(own_logits, dim=2)).sum(dim=2)
        with recurrent_precision(inputs.device):
            remembered, after = self.lstm(torch.cat([pooled, start.softmax(dim=-1), known], dim=-1), state)
        return start + self.head(torch.cat([self.dropout(remembered).float(), known], dim=-1)), after

    def forward(self, inputs: Tensor) -> Tensor:
        return self.step(inputs, None)[0]


def varied_heart(windows: Tensor) -> Tensor:
    """Change the speed, size and level of the rhythms in a `HeartEncoder`'s inputs, as they differ by person."""
    draws = (2 * torch.rand((3, len(windows), 1, 1), device=windows.device) - 1).unbind()
    last = windows.shape[2] - 1
    back = torch.arange(last, -1, -1, device=windows.device) * (0.25 * draws[0]).exp()
    windows = windows.gather(2, (last - back).clamp(min=0).long())
    return torch.where(windows > _UNKNOWN_BELOW, windows * (0.7 * draws[1]).exp() + 0.03 * draws[2], windows)


def with_signals_dropped(inputs: Tensor, mask: slice) -> Tensor:
    """Take whole signals away at random from a `JoiningHead`'s inputs, of shape (time, batch, inputs).

    A third of the sequences keep every signal, a third keep one, and a third keep each by the toss of a coin. In
    a quarter, the loss begins or ends partway, as when an electrode comes off. No epoch loses its last signal.
    """
    present, device = inputs[..., mask], inputs.device
    time, batch, signals = present.shape
    draws, choices = torch.rand((batch, signals), device=device), torch.rand((3, batch, 1), device=device)
    draws = draws * present.amax(dim=0)
    kept = torch.where(choices[0] < 1 / 3, draws == draws.amax(dim=1, keepdim=True), draws > 0.5) | (choices[0] > 2 / 3)
    before = torch.arange(time, device=device)[:, None, None] < choices[2] * time
    kept = kept | ((choices[1] < 1 / 8) & before) | ((choices[1] > 7 / 8) & ~before)
    left = present * kept
    left = torch.where(left.amax(dim=2, keepdim=True) > 0, left, present)
    return torch.cat([inputs[..., : mask.start], left, inputs[..., mask.stop :]], dim=2)
