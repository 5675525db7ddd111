"""The two residual networks. Each turns images into inputs, and inputs into a feature vector."""

import threading

import numpy as np
import torch
from torch import nn
from torch.nn.functional import silu

from helpers.bnn import polar

_SECTOR = 4  # angles that the stem reads at a time


class _Masks(threading.local):
    """The source of dropout's masks. Each thread has its own, so threads can share a network."""

    def __init__(self) -> None:
        self.generator = torch.Generator()


_MASKS = _Masks()


def seed_dropout(seed: int) -> None:
    """Fix the masks that any network draws next in this thread."""
    _MASKS.generator.manual_seed(seed)


class Dropout(nn.Module):
    """Drops whole channels, in evaluation too, with the masks that `seed_dropout` fixes."""

    def __init__(self, rate: float, axis: int = -1) -> None:
        super().__init__()
        self.rate, self.axis = rate, axis

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        if not self.rate:
            return x
        shape = [len(x)] + [1] * (x.ndim - 1)
        shape[self.axis] = x.shape[self.axis]
        keep = torch.rand(shape, generator=_MASKS.generator) >= self.rate
        return x * keep.to(x)


class Block(nn.Module):
    """A residual pair of layers. With `ring`, the first convolves three sectors around the ring."""

    def __init__(self, width: int, dropout: Dropout, ring: bool) -> None:
        super().__init__()
        self.ring = ring
        self.dropout = dropout
        self.norm = nn.LayerNorm(width)
        self.first = nn.Linear(3 * width if ring else width, width)
        self.second = nn.Linear(width, width)
        nn.init.zeros_(self.second.weight)

    def forward(self, x: torch.Tensor) -> torch.Tensor:
        y = self.dropout(self.norm(x))
        if self.ring:
            y = torch.cat([y, y.roll(1, 1), y.roll(-1, 1)], -1)
        return x + self.second(silu(self.first(y)))


class CompactResNet(nn.Module):
    """Convolutions around the ring with radii as channels, then a residual perceptron."""

    def __init__(
        self, widths: tuple[int, int], depths: tuple[int, int], dropout: Dropout, recentre: bool
    ) -> None:
        super().__init__()
        width, self.features = widths
        sectors = polar.ANGLES // _SECTOR
        self.recentre = recentre
        self.stem = nn.Linear(_SECTOR * polar.CHANNELS * polar.RADII, width)
        self.place = nn.Parameter(torch.zeros(1, sectors, width))
        self.ring = nn.Sequential(*(Block(width, dropout, True) for _ in range(depths[0])))
        self.narrow = nn.Sequential(nn.LayerNorm(width), dropout, nn.Linear(width, 64))
        self.merge = nn.Linear(64 * sectors, self.features)
        self.scalars = nn.Linear(polar.SCALARS, self.features)
        self.dense = nn.Sequential(
            *(Block(self.features, dropout, False) for _ in range(depths[1]))
        )
        self.norm = nn.LayerNorm(self.features)

    def prepare(self, images: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """Inputs and frames (n, 5) of images (n, 64, 64) in e-/s."""
        views, scalars, frames = polar.polar_views(images, self.recentre)
        return [views, scalars], frames

    def forward(self, views: torch.Tensor, scalars: torch.Tensor) -> torch.Tensor:
        x = self.stem(views.reshape(len(views), self.place.shape[1], -1))
        x = self.narrow(self.ring(x + self.place.to(x.dtype)))
        return self.norm(self.dense(self.merge(x.flatten(1)).float() + self.scalars(scalars)))


class PaperResNet(nn.Module):
    """torchvision's ResNet101 on one band, with dropout before each convolution and the head."""

    features = 2048

    def __init__(self, dropout: Dropout) -> None:
        from torchvision.models import resnet101  # slow to import, and seldom needed

        super().__init__()
        self.resnet = resnet101()
        self.resnet.conv1 = nn.Conv2d(1, 64, 7, stride=2, padding=3, bias=False)
        self.resnet.fc = dropout
        channels = Dropout(dropout.rate, axis=1)
        for module in list(self.resnet.modules()):
            for name, child in module.named_children():
                if isinstance(child, nn.Conv2d):
                    setattr(module, name, nn.Sequential(channels, child))

    def prepare(self, images: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """log(1 + pixels), scaled to [0, 1] in each image, in the frame of the sky."""
        scaled = np.log1p(images.clip(min=-0.99))[:, None]
        scaled -= scaled.min((2, 3), keepdims=True)
        scaled /= scaled.max((2, 3), keepdims=True) + 1e-12
        return [scaled], np.tile([0.0, 0, 0, 1, 1], (len(images), 1))

    def forward(self, images: torch.Tensor) -> torch.Tensor:
        return self.resnet(images)
