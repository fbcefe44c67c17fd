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

from pmjive.components.parameters import Parameters
from pmjive.components.structure import Structure
from pmjive.data.statistics.held import Statistics
from pmjive.data.statistics.streamed import AnyStatistics
from pmjive.model.likelihood import log_likelihood
from pmjive.solvers.em import iteration as em
from pmjive.solvers.em.ecme import recombined
from pmjive.solvers.map import flat as find_map
from pmjive.solvers.run import Report, Run, silent
from pmjive.solvers.starts import Starter, default_kinds
from pmjive.support.parallel import blas_threads
from pmjive.support.types import Array

METHODS = ("map", "em")

_SCREENING_TOL = 1e-3
# Screened starts whose log-likelihoods are this close count as the same maximum.
_SAME = 0.05
_LEADERS = 3
_RUNNERS_UP = 3
_ROUNDS = 4
_CHEAP_RANK = 15
_STRETCH = 4  # iterations of the EM after the first ECME step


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
    em_iterations: int  # of the winner, before find_MAP took over


def maximise(
    statistics: AnyStatistics,
    structure: Structure,
    init: str | Parameters | None,
    options: Options,
    rng: np.random.Generator,
    report: Report = silent,
) -> Solution:
    """Fit from the default starts, from one kind of start, or from given parameters.

    With `options.n_starts` above 1, given parameters are screened along with default starts.
    """
    with blas_threads(statistics.cells):
        single = init is not None and (options.n_starts or 1) == 1
        search = _Search(statistics, structure, options, rng, report, single)
        if init is not None and single:
            run = search.finish(search.begin(search.make(init, search.full)))
            kinds = [_kind(init)]
            runs = [run]
            winner = 0
        elif isinstance(init, str):
            kinds, runs, winner = search.screen(repeat(init), default=False)
        else:
            given = [] if init is None else [init]
            kinds, runs, winner = search.screen(chain(given, default_kinds()), default=True)
        run = runs[winner]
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
    return Solution(
        parameters, value, run.converged, tuple(kinds), traces, winner, at_floor, run.handed_over
    )


def rough_fit(
    statistics: AnyStatistics, structure: Structure, rng: np.random.Generator
) -> Parameters:
    """Parameters close enough to the maximum to start something else from."""
    return maximise(statistics, structure, None, ROUGH, rng).parameters


@dataclass(frozen=True)
class _Search:
    statistics: AnyStatistics
    structure: Structure
    options: Options
    rng: np.random.Generator
    report: Report
    single: bool

    @property
    def full(self) -> AnyStatistics:
        return self.statistics.reduced

    def begin(self, parameters: Parameters) -> Run:
        return Run(parameters, np.array([log_likelihood(parameters, self.full)]), False)

    def make(self, init: str | Parameters, statistics: AnyStatistics) -> Parameters:
        """A start in the columns of `statistics`."""
        columns = statistics.columns
        if isinstance(init, str):
            source = self.starter.statistics.columns
            return columns.convert(self.starter.make(init, self.rng), source)
        # The parameters may belong to another noise model, or to data with other missing cells.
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

    def screen(
        self, kinds: Iterator[str | Parameters], default: bool
    ) -> tuple[list[str], list[Run], int]:
        """Run starts; while they disagree, add rounds of more until one brings no improvement."""
        sketch = self.starter.statistics
        options = self.options
        size = options.n_starts or (6 if all(sketch.columns.isotropic) else 15)
        # The weakest of several shared components is easily misplaced by every start alike.
        shared = np.sum(self.structure.mask.sum(axis=0) > 1)
        thorough = default and shared > 1 and self.structure.rank <= _CHEAP_RANK
        used: list[str] = []
        runs: list[Run] = []
        contenders: list[int] = []
        starts: list[Parameters] = []
        for _ in range(1 if options.n_starts else _ROUNDS):
            before = _values(runs).max(initial=-np.inf)
            batch = list(islice(kinds, size))
            used += ["swap"] * len(starts) + [_kind(each) for each in batch]
            new, decided = self._heat(starts + [self.make(kind, sketch) for kind in batch])
            contenders += [len(runs) + i for i in decided]
            runs += new
            best = runs[int(np.argmax(_values(runs)))]
            agreed = all(best.value - runs[i].value < _SAME for i in contenders)
            if (agreed and not thorough) or not best.value > before + _SAME:
                break
            starts = self.starter.swaps(best.parameters, self.rng) if default else []
        return used, *self._promote(runs, contenders)

    def _heat(self, starts: list[Parameters]) -> tuple[list[Run], list[int]]:
        """Run starts on the sketch. Also lists those whose outcome is known, for good or ill.

        The eventual winner leads after some 10 iterations, and more are run where they are cheap.
        Of the starts that are still climbing then, only the leaders go on.
        """
        sketch = self.starter.statistics
        options = self.options
        limit = int(np.clip(400 // max(self.structure.rank, 1), 10, 60))
        limit = min(limit * (1 if options.accelerate else 20), options.max_iter)
        runs = self._em(sketch, Parameters.stack(starts), _SCREENING_TOL, limit)
        leaders = np.argsort(-_values(runs), kind="stable")[:_LEADERS].tolist()
        decided = [i for i, run in enumerate(runs) if run.converged or run.n_iter < limit]
        for i in set(leaders) - set(decided):
            runs[i] = self._continue(runs[i], _SCREENING_TOL, sketch, 5 * limit)
        return runs, sorted({*decided, *leaders})

    def _promote(self, runs: list[Run], contenders: list[int]) -> tuple[list[Run], int]:
        """Continue on the full data the best run, then any that might still overtake it."""
        sketch = self.starter.statistics

        def moved(run: Run) -> Parameters:
            return self.full.columns.convert(run.parameters, sketch.columns)

        screened = list(runs)
        if not sketch.exact:  # its likelihoods are not the data's
            runs = [self.begin(moved(run)) for run in runs]
        values = _values(runs)
        promoted: list[Run] = []
        winner, *_ = order = sorted(contenders, key=lambda i: -values[i])
        lowest = -np.inf
        for i in order:
            if len(promoted) > _RUNNERS_UP or values[i] < lowest:
                break
            if any(abs(screened[i].value - other.value) < _SAME for other in promoted):
                continue
            # The leader nearly always wins, so the EM takes it to the end in one go.
            tol = _SCREENING_TOL if promoted or self.options.method != "em" else self.options.tol
            runs[i] = self._continue(replace(runs[i], parameters=moved(screened[i])), tol)
            winner = i if runs[i].value > runs[winner].value + _SCREENING_TOL else winner
            lowest = max(lowest, values[i] - 3 - (runs[i].value - values[i]) / 2)
            promoted.append(screened[i])
        if self.options.method != "em" or (
            winner != order[0] and self.options.tol < _SCREENING_TOL
        ):
            runs[winner] = self.finish(runs[winner])
        return runs, winner

    def finish(self, run: Run) -> Run:
        if self.options.method == "em":
            return self._continue(run, self.options.tol)
        left = self.options.max_iter - run.n_iter
        last = find_map.solve(
            self.full,
            self.structure,
            run.parameters,
            tol=self.options.tol,
            max_iter=left,
            report=self.report,
        )
        return replace(run.then(last), handed_over=run.n_iter)

    def _continue(
        self, run: Run, tol: float, statistics: AnyStatistics | None = None, limit: float = np.inf
    ) -> Run:
        left = int(min(self.options.max_iter - run.n_iter, limit))
        data = statistics or self.full
        end = run.n_iter + left
        stretch = _STRETCH
        if not (self.options.accelerate and isinstance(data, Statistics) and self._pinned(data)):
            return run.then(self._em(data, Parameters.stack([run.parameters]), tol, left)[0])
        while True:
            start = Parameters.stack([recombined(run.parameters, data, self.structure)])
            run = run.then(self._em(data, start, tol, min(stretch, end - run.n_iter))[0])
            if run.converged or run.n_iter >= end or not np.isfinite(run.value):
                return run
            stretch += 2

    def _pinned(self, data: Statistics) -> bool:
        """Whether a wide block fixes the scores, while its missing cells make steps dear."""
        whole = self.statistics
        widths = data.columns.n_features
        if not isinstance(whole, Statistics) or max(widths) <= 2 * data.n_subjects:
            return False
        if whole.rows.scales is not None:
            return False
        shared = (self.structure.mask.sum(axis=0) > 1).any()
        return bool(shared) and any(map(whole.lacks_cells, range(len(widths))))

    def _em(
        self, statistics: AnyStatistics, starts: Parameters, tol: float, limit: int
    ) -> list[Run]:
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
