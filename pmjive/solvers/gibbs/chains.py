"""Run chains in rounds of a few seconds, here or in worker processes.

Each chain carries its own random numbers and tuning from round to round, so its draws do not depend
on where or in what rounds it runs. What a round has handed over survives an interrupt.
"""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import cloudpickle
import joblib
import numpy as np
import pymc as pm

from pmjive.backend.compat import interpreted
from pmjive.solvers.gibbs.draw import Draw
from pmjive.solvers.gibbs.points import Point, PointSweeps
from pmjive.solvers.gibbs.priors import CurrentPriors
from pmjive.solvers.gibbs.sweep import Sweep
from pmjive.support.parallel import blas_threads
from pmjive.support.progress import progress
from pmjive.support.types import Array

# Long beside the time that a chain takes to travel to a worker, and short for a user who waits.
_ROUND_SECONDS = 2.0
# Workers take about half of this to start, and so are not used by default for less.
_WORTH_PROCESSES = 8.0
# The first round, which only measures the time of a sweep.
_FIRST_SWEEPS = 4


@dataclass(frozen=True)
class GibbsSettings:
    draws: int
    tune: int
    chains: int
    thin: int
    cores: int | None

    @property
    def n_sweeps(self) -> int:
        return self.tune + self.draws * self.thin

    def keeps(self, sweep: int) -> bool:
        return sweep >= self.tune and (sweep - self.tune + 1) % self.thin == 0


class Kept(NamedTuple):
    draw: Draw
    held: dict[str, Array]  # the variables that NUTS has
    diverging: bool


class GibbsChain(ABC):
    @abstractmethod
    def advance(self, tuning: bool) -> None: ...

    @abstractmethod
    def kept(self) -> Kept: ...


@dataclass(eq=False)
class PlainChain(GibbsChain):
    sweep: Sweep
    priors: CurrentPriors
    draw: Draw
    rng: np.random.Generator

    def advance(self, tuning: bool) -> None:
        self.sweep.tuning = tuning
        self.draw = self.sweep(self.draw, self.priors, self.rng)

    def kept(self) -> Kept:
        return Kept(self.draw.without_residuals(), {}, False)


@dataclass(eq=False)
class ChainWithNuts(GibbsChain):
    """For priors of the user's that a sweep cannot draw under."""

    sweeps: PointSweeps
    sweep: Sweep
    point: Point
    rng: np.random.Generator
    nuts: Any = field(init=False)
    diverging: bool = False

    @interpreted()
    def __post_init__(self) -> None:
        model = self.sweeps.reading.model
        seed = int(self.rng.integers(2**31))
        self.nuts = pm.NUTS(self.sweeps.held, model=model, initial_point=self.point, rng=seed)

    def __getstate__(self) -> bytes:
        """joblib's own pickler fails on PyTensor's graphs."""
        return bytes(cloudpickle.dumps(vars(self)))

    @interpreted()
    def __setstate__(self, state: bytes) -> None:
        vars(self).update(cloudpickle.loads(state))

    def advance(self, tuning: bool) -> None:
        self.sweep.tuning = tuning
        self.nuts.tune = tuning
        self.point = self.sweeps.step(self.point, self.sweep, self.rng)
        self.point, (statistics,) = self.nuts.step(self.point)
        self.diverging |= bool(statistics["diverging"]) and not tuning

    def kept(self) -> Kept:
        values = self.sweeps.values(self.point)
        held = {variable.name: values[variable] for variable in self.sweeps.held}
        kept = Kept(self.sweeps.variables.draw(values).without_residuals(), held, self.diverging)
        self.diverging = False
        return kept


class Round(NamedTuple):
    chain: GibbsChain
    kept: list[Kept]
    seconds: float


def run(
    chains: Sequence[GibbsChain],
    settings: GibbsSettings,
    keep: Callable[[int, Kept], None],
    progressbar: bool | None,
) -> None:
    """Hand each draw, with its chain's number, to `keep`."""
    chains = list(chains)
    done = 0
    length = _FIRST_SWEEPS
    n_jobs = 1
    with progress("Sampling", progressbar, settings.chains * settings.n_sweeps) as advance:
        while done < settings.n_sweeps:
            sweeps = range(done, min(done + length, settings.n_sweeps))
            pool = joblib.Parallel(n_jobs, backend="loky", max_nbytes=None, return_as="generator")
            rounds = pool(joblib.delayed(_advanced)(chain, settings, sweeps) for chain in chains)
            seconds = 0.0
            for number, each in enumerate(rounds):
                chains[number] = each.chain
                seconds += each.seconds / len(sweeps)
                for kept in each.kept:
                    keep(number, kept)
                for _ in sweeps:
                    advance()
            done = sweeps.stop
            if settings.cores or seconds * (settings.n_sweeps - done) > _WORTH_PROCESSES:
                n_jobs = min(settings.cores or joblib.cpu_count(), settings.chains)
            length = int(_ROUND_SECONDS * n_jobs / seconds) + 1


def _advanced(chain: GibbsChain, settings: GibbsSettings, sweeps: range) -> Round:
    start = time.perf_counter()
    kept = []
    with blas_threads(0), np.errstate(over="ignore", invalid="ignore"):
        for sweep in sweeps:
            chain.advance(tuning=sweep < settings.tune)
            if settings.keeps(sweep):
                kept.append(chain.kept())
    return Round(chain, kept, max(time.perf_counter() - start, 1e-6))
