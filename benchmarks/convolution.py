"""Convolutional sparse coding by ConvLasso2d and by unrolled FISTA, at one accuracy."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import conv2d, conv_transpose2d

from . import generators, meters
from .peers_lasso import after, fista
from .problems import differentiate, relative_gap
from .solvers import decades

MU = 0.1
MOST_UNROLLED_STEPS = 1000  # Autograd keeps over 4 MB for each.


@dataclass(frozen=True)
class Coding:
    """Minimize |decode(codes) - images|^2/2 + MU |codes|_1, and differentiate in both inputs."""

    filters: Tensor
    images: Tensor

    @classmethod
    def build(cls, seed: int, device: str, count: int = 16, side: int = 32) -> Coding:
        """Tiles of a photograph, and 16 random 5 x 5 filters of unit norm."""
        torch.manual_seed(seed)
        filters = generators.unit_columns(generators.gaussian(25, 16)).T.reshape(16, 1, 5, 5)
        images = generators.photograph_tiles(count, side).unsqueeze(1)
        return cls(filters.contiguous().to(device), images.to(device))

    def decode(self, codes: Tensor) -> Tensor:
        return conv_transpose2d(codes, self.filters, padding=self.filters.shape[-1] // 2)

    def correlate(self, images: Tensor) -> Tensor:
        return conv2d(images, self.filters, padding=self.filters.shape[-1] // 2)

    def gap(self, codes: Tensor) -> float:
        """The worst duality gap among the images, relative to the objective."""
        misfit = self.images - self.decode(codes)
        parts = self.images, misfit, self.correlate(misfit), codes
        return relative_gap(*(part.flatten(1) for part in parts), MU)

    def iterates(self) -> Iterator[Tensor]:
        """FISTA's, with the step from the filters' spectrum."""
        size = [side + self.filters.shape[-1] for side in self.images.shape[-2:]]
        spectrum = torch.fft.rfft2(self.filters.detach(), size).abs().square().sum(0)
        start = self.images.new_zeros(len(self.images), len(self.filters), *self.images.shape[-2:])
        return fista(
            lambda codes: self.correlate(self.decode(codes) - self.images),
            start,
            MU,
            spectrum.max().item(),
        )


def implicit(coding: Coding, tol: float) -> Tensor:
    import torch_coderiv as tc

    channels, colours, _, width = coding.filters.shape
    layer = tc.nn.ConvLasso2d(colours, channels, width, mu=MU, tol=tol)
    return differentiate(
        lambda filters, images: torch.func.functional_call(layer, {"weight": filters}, images),
        coding.filters,
        coding.images,
    )


def unrolled(coding: Coding, steps: int) -> Tensor:
    return differentiate(
        lambda filters, images: after(steps, Coding(filters, images).iterates()),
        coding.filters,
        coding.images,
    )


def loosest_tolerance(seed: int, device: str, gap: float) -> float:
    """The loosest power of ten at which ConvLasso2d reaches the gap, or else the last tried."""
    coding = Coding.build(seed, device)
    tolerances = decades(2, 10)
    enough = (tol for tol in tolerances if coding.gap(implicit(coding, tol)) <= gap)
    return next(enough, tolerances[-1])


def fewest_steps(seed: int, device: str, gap: float) -> int:
    """The fewest tens of steps in which FISTA reaches the gap, or else the most allowed."""
    coding = Coding.build(seed, device)
    for steps, codes in zip(range(1, MOST_UNROLLED_STEPS), coding.iterates(), strict=False):
        if steps % 10 == 0 and coding.gap(codes) <= gap:
            return steps
    return MOST_UNROLLED_STEPS


def _warmed_up(
    method: Callable[..., Tensor], setting: float, seed: int, device: str
) -> tuple[Coding, Callable[[], Tensor]]:
    method(Coding.build(seed, device, count=1, side=8), setting)
    coding = Coding.build(seed, device)
    return coding, partial(method, coding, setting)


def time_and_gap(
    method: Callable[..., Tensor], setting: float, seed: int, device: str
) -> tuple[float, float]:
    """The seconds and the gap of `implicit` or `unrolled`, at a tolerance or number of steps."""
    coding, call = _warmed_up(method, setting, seed, device)
    first, codes = meters.timed(call, device)
    return meters.median_time(call, device, first, budget=0.5), coding.gap(codes)


def memory(method: Callable[..., Tensor], setting: float, seed: int, device: str) -> float:
    """The peak extra bytes of the same call. It needs a fresh process."""
    return meters.peak_memory(_warmed_up(method, setting, seed, device)[1], device)
