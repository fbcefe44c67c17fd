"""Subjects' scores, cells and densities under any result's posterior."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from pmjive.data.preprocessing.steps import Preprocessing
from pmjive.data.subjects.cohort import Chunk, Cohort
from pmjive.estimates.cohort_prediction import CohortPrediction
from pmjive.estimates.state import State
from pmjive.model import averaging
from pmjive.model.observation import Observation
from pmjive.posterior.conditioning import Conditional, condition, linear_predictor
from pmjive.posterior.parameters import ParameterPosterior
from pmjive.posterior.pseudo import Subjects, Table
from pmjive.support.messages import ConvergenceWarning, warn
from pmjive.support.parallel import blas_threads
from pmjive.support.types import Array, Moments

# Draws are conditioned on a few at a time, in arrays of about this many numbers.
_BATCH_CELLS = 2**21


def scores(state: State, cohort: Cohort) -> tuple[Any, Any, Any]:
    """Their means and standard deviations, and each subject's log density under a closed form."""
    each = [_scores(draw, cohort) for draw in state.mixture()]
    return *mixed(x[:2] for x in each), each[0][2]


def cells(state: State, cohort: Cohort, k: int) -> tuple[Any, Any]:
    """The mean and standard deviation of new measurements of a block, in the user's units."""
    width = len(state.preprocessing.all_features[k])
    tasks = (partial(Predictor.of(draw, cohort).cells, k) for draw in state.mixture())
    tables = (cohort.map(task, 2 * width) for task in tasks)
    return mixed((table[:, :width], table[:, width:]) for table in tables)


def filled(state: State, cohort: Cohort) -> Array:
    """All features in the user's units, with each missing cell at its expected value."""
    cohort.require_memory(3, "impute")
    tasks = (Predictor.of(draw, cohort).filled for draw in state.mixture())
    return mixed((np.asarray(cohort.map(task, cohort.shape[1])), 0.0) for task in tasks)[0]


def log_density(state: State, cohort: Cohort, k: int, values: Array) -> Array:
    """Of `values`, a block in the user's units, under the prediction of `cells`."""
    if k not in state.preprocessing.codings:
        mean, sd = map(np.asarray, cells(state, cohort, k))
        normal: Array = stats.norm.logpdf(values, mean, np.where(sd > 0, sd, np.nan))
        return normal
    draws, total = state.mixture(), np.full(values.shape, -np.inf)
    for draw in draws:
        task = partial(Predictor.of(draw, cohort).log_density, k, values)
        with np.errstate(invalid="ignore"):  # a value that is not given stays NaN
            total = np.logaddexp(total, np.asarray(cohort.map(task, values.shape[1])))
    averaged: Array = total - np.log(len(draws))
    return averaged


def mixed(parts: Iterable[tuple[Any, Any]]) -> tuple[Any, Any]:
    """The mean and standard deviation of an equal mixture, from those of its parts.

    Sums are taken about the first mean, so that they lose no digits and keep what is known exactly.
    """
    parts = iter(parts)
    origin, sd = next(parts)
    number, shift, squares = 1, 0.0, sd**2
    for mean, other_sd in parts:
        number += 1
        shift = shift + (mean - origin)
        squares = squares + other_sd**2 + (mean - origin) ** 2
    if number == 1:
        return origin, sd
    return origin + shift / number, np.sqrt(np.maximum(squares / number - (shift / number) ** 2, 0))


def _scores(state: State, cohort: Cohort) -> tuple[Any, Any, Any]:
    if cohort.visits is not None:
        return *CohortPrediction.of(state, cohort).scores(), np.full(cohort.shape[0], np.nan)
    rank = state.structure.rank
    threads = bool(state.preprocessing.codings)
    table = cohort.map(Predictor.of(state, cohort).scores, 2 * rank + 1, threads=threads)
    return table[:, :rank], table[:, rank:-1], table[:, -1]


@dataclass(frozen=True, eq=False)
class Predictor:
    """Works on a chunk of subjects, and holds no more than that needs."""

    posterior: ParameterPosterior  # of the components
    steps: Preprocessing
    observations: list[Observation]
    offsets: Array

    @classmethod
    def of(cls, state: State, cohort: Cohort) -> "Predictor":
        given = (
            state.posterior,
            state.preprocessing,
            state.observations,
            cohort.offsets_of(slice(None)),
        )
        if cohort.visits is None:
            return Predictor(*given)
        return _StudyPredictor(*given, CohortPrediction.of(state, cohort))

    def subjects(self, chunk: Chunk | Subjects) -> Subjects:
        """With their pseudo-observations at the fixed point."""
        if isinstance(chunk, Chunk):
            table = Table.of(self.steps, self.observations, chunk, self.offsets)
            chunk = Subjects(table, self.observations)
        with blas_threads(len(chunk.table.design) * len(self.steps.block)):
            if not chunk.settle(self.posterior):
                warn(
                    "Some subjects' scores did not settle, and are approximate. Look for extreme "
                    "values in their data.",
                    ConvergenceWarning,
                )
        return chunk

    def conditionals(
        self, subjects: Subjects, width: int = 0
    ) -> Iterator[tuple[slice, slice, ParameterPosterior, Conditional]]:
        """For each batch of rows and of draws: which they are, those draws, and the conditional.

        A posterior that is no mixture counts as one draw. There is room for `width` numbers a row.
        """
        posterior, size = self.posterior, self.posterior.size
        for rows, batch in zip(subjects.spans, subjects.batches, strict=True):
            matrices = len(batch.sizes) + sum(x.weights.shape[1] for x in batch.blocks) + width
            cells = len(batch.pattern) * (size + width) + matrices * size**2
            cells += len(self.steps.block) * size
            step = _BATCH_CELLS // cells + 1
            for start in range(0, posterior.n_draws or 1, step):
                draws = slice(start, start + step)
                some = posterior.draws(draws) if posterior.n_draws else posterior
                yield rows, draws, some, condition(some, batch)

    def scores(self, chunk: Chunk | Subjects) -> Array:
        """The density is that of the posterior means, averaged over the draws if there are any."""
        subjects = self.subjects(chunk)
        density = np.full(len(subjects.table.design), -np.inf)

        def moments(rows: slice, some: ParameterPosterior, found: Conditional) -> Moments:
            point = some.means()
            at_point = found if point is some else condition(point, found.batch)
            logs = subjects.log_density(point, rows, at_point)
            density[rows] = np.logaddexp(density[rows], np.logaddexp.reduce(np.atleast_2d(logs)))
            return found.scores.mean, found.variance

        mean, sd = self._mixture(subjects, self.posterior.rank, moments)
        return np.column_stack([mean, sd, density - np.log(self.posterior.n_draws or 1)])

    def fitted_scores(self, read: Callable[[Any], Subjects], chunk: Any) -> list[Array]:
        """Their means and standard deviations, from a fit's nearly settled pseudo-observations."""

        def moments(rows: slice, some: ParameterPosterior, found: Conditional) -> Moments:
            return found.scores.mean, found.variance

        return [np.hstack(self._mixture(self.subjects(read(chunk)), self.posterior.rank, moments))]

    def cells(self, k: int, chunk: Chunk) -> Array:
        return np.hstack(self._cells(k, self.subjects(chunk), chunk.design))

    def filled(self, chunk: Chunk) -> Array:
        values, subjects = chunk.values.copy(), self.subjects(chunk)
        for k, part in enumerate(self.steps.all_slices):
            if (missing := np.isnan(values[:, part])).any():
                values[:, part][missing] = self._cells(k, subjects, chunk.design)[0][missing]
        return values

    def log_density(self, k: int, values: Array, chunk: Chunk) -> Array:
        steps, subjects, each = self.steps, self.subjects(chunk), self.observations[k]
        given, part = values[chunk.start : chunk.start + len(chunk.values)], steps.all_slices[k]
        whole = np.full(chunk.values.shape, np.nan)
        whole[:, part] = given
        coded = steps.forward(whole, chunk.design)[:, steps.slices[k]]
        # A feature that was set aside for having a sole level is certain to have it again.
        found = np.where(np.isnan(given) | (not each.levels), np.nan, 0.0)
        (eta, sd), own = self._linear_predictor(k, subjects), self.posterior.blocks[k].own
        found[:, steps.kept[part]] = averaging.log_density(each, coded, eta, sd, own)
        return found - np.log(steps.scale[part])

    def _cells(self, k: int, subjects: Subjects, design: Array) -> tuple[Array, Array]:
        each, block = self.observations[k], self.posterior.blocks[k]
        eta, sd = self._linear_predictor(k, subjects)
        if each.gaussian:
            return self.steps.backward(k, eta * each.unit, sd * each.unit, design)
        ceiling = np.inf if block.ceiling is None else block.ceiling
        ceilings = ceiling + subjects.table.offsets[:, k, None]
        mean, sd = averaging.moments(each, eta, sd, block.own, ceilings)
        return self.steps.backward(k, mean, sd, design)

    def _linear_predictor(self, k: int, subjects: Subjects) -> tuple[Array, Array]:
        """Its mean and standard deviation in the solver's units, with a Gaussian block's noise."""

        def moments(rows: slice, some: ParameterPosterior, found: Conditional) -> Moments:
            block = some.blocks[k]
            mean, variance = linear_predictor(block, found, block.inflation)
            if self.observations[k].gaussian:
                noise = block.widening * block.noise_variance[..., None, :]
                variance = block.leverage * variance + noise
            return mean + subjects.table.offsets[rows, k, None], variance

        return self._mixture(subjects, self.steps.n_features[k], moments)

    def _mixture(self, subjects: Subjects, width: int, moments: Callable[..., Moments]) -> Moments:
        """The mean and standard deviation over the draws, from each one's mean and variance.

        Sums are taken about the first draw, so that they lose no digits.
        """
        origin, first, second = np.zeros((3, len(subjects.table.design), width))
        for rows, draws, some, found in self.conditionals(subjects, width):
            mean, variance = (x if some.n_draws else x[None] for x in moments(rows, some, found))
            if not draws.start:
                origin[rows] = mean[0]
            if some.n_draws:
                first[rows] += (mean - origin[rows]).sum(axis=0)
                variance = variance + np.square(mean - origin[rows])
            second[rows] += variance.sum(axis=0)
        n = self.posterior.n_draws or 1
        return origin + first / n, np.sqrt(second / n - (first / n) ** 2)


@dataclass(frozen=True, eq=False)
class _StudyPredictor(Predictor):
    """For a cohort with visits, whose one chunk is all of it."""

    whole: CohortPrediction

    def subjects(self, chunk: Chunk | Subjects) -> Any:
        return self.whole.panel

    def cells(self, k: int, chunk: Chunk) -> Array:
        known, (mean, sd) = (
            self._constant(chunk)[:, self.steps.all_slices[k]],
            np.hsplit(super().cells(k, chunk), 2),
        )
        return np.hstack([np.where(np.isnan(known), mean, known), np.where(np.isnan(known), sd, 0)])

    def filled(self, chunk: Chunk) -> Array:
        known = self._constant(chunk)
        return np.where(np.isnan(known), super().filled(chunk), known)

    def _constant(self, chunk: Chunk) -> Array:
        """A person's value of each feature that never changes, in all of their rows; else NaN."""
        known, flags = np.full(chunk.values.shape, np.nan), self.steps.need_study().constant
        if flags.any():
            people = pd.DataFrame(chunk.values[:, flags]).groupby(self.whole.panel.visits.person)
            given = chunk.values[:, flags]
            known[:, flags] = np.where(np.isnan(given), people.transform("first"), given)
        return known

    def _linear_predictor(self, k: int, subjects: Subjects) -> tuple[Array, Array]:
        return self.whole.linear_predictor(k)
