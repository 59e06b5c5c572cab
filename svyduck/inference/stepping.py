"""Safeguards for Newton's method, each of which is told a result and picks the next point."""

import math
from abc import ABC, abstractmethod

import numpy as np

from svyduck.inference.arrays import Array

_MOST_IDLE_STEPS = 8


class Search(ABC):
    """A rule for the next point to try."""

    def __init__(self, start: Array) -> None:
        self.point, self.stuck = start, False

    @abstractmethod
    def advance(self, gaps: Array, sizes: Array, newton: Array) -> None:
        """`gaps` are the targets less the totals at `point`, and `sizes` their scales."""


class Halving(Search):
    """Takes back half of any step that makes the gaps larger."""

    def __init__(self, start: Array) -> None:
        super().__init__(start)
        self._step, self._sizes = np.zeros_like(start), np.ones_like(start)
        self._error, self._idle = math.inf, 0

    def advance(self, gaps: Array, sizes: Array, newton: Array) -> None:
        gain = 1 - np.linalg.norm(gaps / self._sizes) / self._error
        if not gain >= 0:
            self._step = self._step / 2
            self.point = self.point - self._step
            return
        self._idle += int(gain < 1e-3)
        self.stuck = self._idle > _MOST_IDLE_STEPS
        self._step, self._sizes, self._error = newton, sizes, float(np.linalg.norm(gaps / sizes))
        self.point = self.point + newton


class Bracketing(Search):
    """For one total that rises with a logarithm, and may have flat stretches."""

    def __init__(self, start: Array) -> None:
        super().__init__(start)
        self._low, self._high = -math.inf, math.inf

    def advance(self, gaps: Array, sizes: Array, newton: Array) -> None:
        here, direction = self.point.item(), math.copysign(1, gaps.item())
        self._low, self._high = (here, self._high) if direction > 0 else (self._low, here)
        there = here + direction * min(abs(newton.item()) or math.inf, 3)
        inside = self._low < there < self._high
        self.point = np.array([there if inside else (self._low + self._high) / 2])
        self.stuck = abs(here) > 50
