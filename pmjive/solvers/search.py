"""Maximum likelihood from several starts.

Starts are screened together by EM on a small sketch of the data. Those that end near the best go
on to the full data, and the chosen solver finishes the winner. One start alone goes straight to
the chosen solver.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import chain, islice, repeat

import numpy as np

from pmjive._typing import Array
from pmjive.data.statistics import Statistics
from pmjive.likelihood import log_likelihood
from pmjive.parallel import blas_threads
from pmjive.parameters import Parameters
from pmjive.solvers import em, find_map
from pmjive.solvers.run import Report, Run, silent
from pmjive.solvers.starts import Starter, default_kinds
from pmjive.structure import Structure

METHODS = ("map", "em")

_SCREENING_TOL = 1e-3
_SCREENING_ITERATIONS = 60
# Screened starts whose log-likelihoods are this close count as the same maximum.
_SAME = 0.05
_RUNNERS_UP = 3
_ROUNDS = 3


@dataclass(frozen=True)
class Options:
    method: str = "em"
    tol: float = 1e-7
    max_iter: int = 10_000
    accelerate: bool = True
    n_starts: int | None = None


ROUGH = Options(tol=1e-2, max_iter=300)


@dataclass(frozen=True)
class Solution:
    parameters: Parameters  # of the preprocessed features
    log_likelihood: float
    converged: bool
    kinds: tuple[str, ...]  # of each start
    traces: tuple[Array, ...]
    winner: int
    at_floor: Array  # (feature)


def maximise(
    statistics: Statistics,
    structure: Structure,
    init: str | Parameters | None,
    options: Options,
    rng: np.random.Generator,
    report: Report = silent,
) -> Solution:
    """Fit from the default starts, from one kind of start, or from given parameters.

    With `options.n_starts` above 1, given parameters are screened along with default starts.
    """
    with blas_threads(statistics.rows.values.size):
        single = init is not None and (options.n_starts or 1) == 1
        search = _Search(statistics, structure, options, rng, report, single)
        if init is not None and single:
            kinds, runs, winner = [_kind(init)], [search.begin(search.make(init, search.full))], 0
        elif isinstance(init, str):
            kinds, runs, winner = search.screen(repeat(init))
        else:
            kinds, runs, winner = search.screen(
                chain([] if init is None else [init], default_kinds())
            )
        run = runs[winner] = search.finish(runs[winner])
        parameters = search.full.columns.to_features(run.parameters)
        normalised = statistics.columns.from_features(parameters)
        value = log_likelihood(normalised, statistics)
    if not np.isfinite(value) or not np.isfinite(run.value):
        raise FloatingPointError(
            "The log-likelihood is not finite. Look for extreme values in the data, and try "
            "scale=True, lower ranks or another init."
        )
    at_floor = statistics.columns.at_floor(normalised.noise)
    traces = tuple(each.trace for each in runs)
    return Solution(parameters, value, run.converged, tuple(kinds), traces, winner, at_floor)


def rough_fit(statistics: Statistics, structure: Structure, rng: np.random.Generator) -> Parameters:
    """Parameters close enough to the maximum to start something else from."""
    return maximise(statistics, structure, None, ROUGH, rng).parameters


@dataclass(frozen=True)
class _Search:
    statistics: Statistics
    structure: Structure
    options: Options
    rng: np.random.Generator
    report: Report
    single: bool

    @property
    def full(self) -> Statistics:
        return self.statistics.reduced

    def begin(self, parameters: Parameters) -> Run:
        return Run(parameters, np.array([log_likelihood(parameters, self.full)]), False)

    def make(self, init: str | Parameters, statistics: Statistics) -> Parameters:
        """A start in the columns of `statistics`."""
        columns = statistics.columns
        if isinstance(init, str):
            source = self.starter.statistics.columns
            return columns.convert(self.starter.make(init, self.rng), source)
        # The parameters may belong to another noise model, or to data with other holes.
        start = columns.from_features(init)
        pooled = np.bincount(columns.block, start.noise) / columns.widths
        noise = np.where(columns.tied, pooled[columns.block], start.noise)
        mean = start.mean * (not statistics.complete)
        return Parameters(start.loadings, np.maximum(noise, columns.floor), mean)

    @cached_property
    def starter(self) -> Starter:
        """One start is made from all of the data, and many from a sketch."""
        if self.single:
            return Starter(self.statistics.filled, self.structure)
        widths = 2 * self.structure.mask.sum(axis=1) + 8
        return Starter(self.statistics.sketch(widths.tolist()), self.structure)

    def screen(self, kinds: Iterator[str | Parameters]) -> tuple[list[str], list[Run], int]:
        """Run rounds of starts until the best maximum has been found often enough."""
        sketch = self.starter.statistics
        size = self.options.n_starts or (9 if all(sketch.columns.isotropic) else 21)
        limit = _SCREENING_ITERATIONS * (1 if self.options.accelerate else 20)
        used: list[str] = []
        runs: list[Run] = []
        for _ in range(1 if self.options.n_starts else _ROUNDS):
            batch = list(islice(kinds, size))
            starts = Parameters.stack([self.make(kind, sketch) for kind in batch])
            used += map(_kind, batch)
            runs += self._em(sketch, starts, _SCREENING_TOL, min(limit, self.options.max_iter))
            values = _values(runs)
            if 2 * np.sum(values >= values.max() - 20 * _SAME) >= len(runs):
                break
            size *= 2
        return used, *self._promote(sketch, runs)

    def _promote(self, sketch: Statistics, runs: list[Run]) -> tuple[list[Run], int]:
        """Continue on the full data the best run, then any that might still overtake it."""

        def moved(run: Run) -> Run:
            return replace(
                run, parameters=self.full.columns.convert(run.parameters, sketch.columns)
            )

        if not sketch.exact:  # its likelihoods are not the data's
            runs = [self.begin(moved(run).parameters) for run in runs]
        values = _values(runs)
        distinct: list[int] = []
        for i in np.argsort(-values, kind="stable").tolist():
            if not distinct or values[i] < values[distinct[-1]] - _SAME:
                distinct.append(i)
        margin, winner = np.inf, distinct[0]
        for i in distinct[: 1 + _RUNNERS_UP]:
            if not values[i] >= values[distinct[0]] - margin:
                break
            run = moved(runs[i]) if sketch.exact else runs[i]
            runs[i] = self._continue(run, _SCREENING_TOL)
            margin = min(margin, 3 + (runs[i].value - values[i]) / 2)
            winner = i if runs[i].value > runs[winner].value else winner
        return runs, winner

    def finish(self, run: Run) -> Run:
        if self.options.method == "em":
            done = run.converged and self.options.tol >= _SCREENING_TOL
            return run if done else self._continue(run, self.options.tol)
        left = self.options.max_iter - run.n_iter
        return run.then(
            find_map.solve(
                self.full,
                self.structure,
                run.parameters,
                tol=self.options.tol,
                max_iter=left,
                report=self.report,
            )
        )

    def _continue(self, run: Run, tol: float) -> Run:
        left = self.options.max_iter - run.n_iter
        return run.then(self._em(self.full, Parameters.stack([run.parameters]), tol, left)[0])

    def _em(self, statistics: Statistics, starts: Parameters, tol: float, limit: int) -> list[Run]:
        return em.solve(
            statistics,
            self.structure,
            starts,
            tol=max(tol, self.options.tol),
            max_iter=limit,
            accelerate=self.options.accelerate,
            report=self.report,
        )


def _kind(init: str | Parameters) -> str:
    return init if isinstance(init, str) else "fit"


def _values(runs: list[Run]) -> Array:
    values = np.array([run.value for run in runs])
    return np.where(np.isfinite(values), values, -np.inf)
