"""What every solver takes and returns."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pmjive.components.parameters import Parameters
from pmjive.data.statistics.streamed import AnyStatistics
from pmjive.support.types import Array

#: Called after each iteration with the best log-likelihood so far.
Report = Callable[[float], None]


@dataclass(frozen=True)
class Run:
    """Where one start got to."""

    parameters: Parameters  # of the solver's columns
    trace: Array  # the objective at the start and after each iteration
    converged: bool
    handed_over: int = 0  # the iteration at which another solver took over

    @property
    def value(self) -> float:
        return float(self.trace[-1])

    @property
    def n_iter(self) -> int:
        return len(self.trace) - 1

    def then(self, later: "Run") -> "Run":
        """This run, continued by one that started where it ended."""
        return Run(
            later.parameters, np.concatenate([self.trace[:-1], later.trace]), later.converged
        )


def silent(value: float) -> None:
    """A `Report` that shows nothing."""


def resolution(statistics: AnyStatistics, noise: Array) -> Array:
    """The smallest change in log-likelihood that rounding lets one see, at these variances."""
    return 2 * np.finfo(float).eps * (statistics.sum_squares / noise).sum(axis=-1)
