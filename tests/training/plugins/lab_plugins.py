"""A researcher's own file: plug-ins that work, and ones with the usual mistakes."""

import torch
from lightning import Callback
from torch import nn

calls = []


class Tiny(nn.Module):
    def __init__(self, channels, width=8):
        super().__init__()
        self.layers = nn.Sequential(nn.Conv1d(channels, width, 50, 50), nn.BatchNorm1d(width), nn.ReLU())

    def forward(self, signals):
        return self.layers(signals).mean(dim=2)


class Unpooled(Tiny):
    def forward(self, signals):
        return self.layers(signals)


class Spectral(Tiny):
    def forward(self, signals):
        return super().forward(torch.fft.fft(signals).abs())


class ThroughNumpy(Tiny):
    def forward(self, signals):
        return super().forward(torch.from_numpy(signals.numpy().clip(-1, 1)))


class Noisy(Tiny):
    def forward(self, signals):
        return super().forward(signals) + torch.randn(signals.shape[0], 1)


class Neighbours(nn.Module):
    def __init__(self, width, classes, size=3):
        super().__init__()
        self.convolution = nn.Conv1d(width, classes, size, padding=size // 2)

    def forward(self, features):
        return self.convolution(features.transpose(1, 2)).transpose(1, 2)


class LastOnly(Neighbours):
    def forward(self, features):
        return super().forward(features)[:, -1]


def loud_loss(logits, labels, offset=0.0):
    return offset + nn.functional.cross_entropy(logits, labels)


def flip(signals):
    calls.append(("augmentation", signals.ndim))
    return -signals


class Optimizer(torch.optim.SGD):
    def __init__(self, parameters, lr, momentum=0.0):
        super().__init__(parameters, lr, momentum)
        calls.append(("optimizer", lr, momentum))


class Watcher(Callback):
    def on_train_epoch_end(self, trainer, module):
        calls.append((type(module).__name__, trainer.gradient_clip_val, "train/loss" in trainer.callback_metrics))


class Interrupter(Callback):
    before_pass = None

    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch == Interrupter.before_pass:
            Interrupter.before_pass = None
            raise KeyboardInterrupt


class InterruptOnce(Callback):
    done = False

    def on_train_epoch_start(self, trainer, module):
        if trainer.current_epoch == 1 and not InterruptOnce.done:
            InterruptOnce.done = True
            raise KeyboardInterrupt
