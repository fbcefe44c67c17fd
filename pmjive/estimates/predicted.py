"""Subjects' scores and cells under any result: from its belief if it has one, else its draws."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pmjive.data.preprocessing.steps import Preprocessing
from pmjive.data.subjects.cohort import Chunk, Cohort
from pmjive.estimates import prediction
from pmjive.estimates.believed import noise_variance
from pmjive.estimates.state import State
from pmjive.model import averaging
from pmjive.model.observation import Observation
from pmjive.solvers.variational import graphs
from pmjive.solvers.variational.batches import predictor
from pmjive.solvers.variational.belief import Belief
from pmjive.solvers.variational.standins import StandIns, table_of
from pmjive.support.messages import ConvergenceWarning, warn
from pmjive.support.parallel import blas_threads
from pmjive.support.types import Array


def scores(state: State, cohort: Cohort) -> tuple[Any, Any]:
    """Their means and standard deviations."""
    if state.belief is None:
        return prediction.score_subjects(state.parameters, state.preprocessing, cohort)[:2]
    rank = state.structure.rank
    table = cohort.map(Predictor.of(state, cohort).scores, 2 * rank)
    return table[:, :rank], table[:, rank:]


def cells(state: State, cohort: Cohort, k: int) -> tuple[Any, Any]:
    """The mean and standard deviation of new measurements of a block, in the user's units."""
    if state.belief is None:
        return prediction.predict_block(state.parameters, state.preprocessing, cohort, k)
    width = len(state.preprocessing.all_features[k])
    table = cohort.map(partial(Predictor.of(state, cohort).cells, k), 2 * width)
    return table[:, :width], table[:, width:]


def filled(state: State, cohort: Cohort) -> Array:
    """All features in the user's units, with each missing cell at its expected value."""
    if state.belief is None:
        return prediction.fill_holes(state.parameters, state.preprocessing, cohort)
    cohort.require_memory(3, "impute")
    return np.asarray(cohort.map(Predictor.of(state, cohort).filled, cohort.shape[1]))


def log_density(state: State, cohort: Cohort, k: int, values: Array) -> Array:
    """Of `values`, a block in the user's units, under the prediction of `cells`."""
    if k in state.preprocessing.codings:
        task = partial(Predictor.of(state, cohort).log_density, k, values)
        return np.asarray(cohort.map(task, values.shape[1]))
    mean, sd = map(np.asarray, cells(state, cohort, k))
    sd = np.where(sd > 0, sd, np.nan)
    found: Array = -np.square((values - mean) / sd) / 2 - np.log(sd * np.sqrt(2 * np.pi))
    return found


def scores_in(source: StandIns, belief: Belief) -> Array:
    """Means, then standard deviations, side by side."""
    q, parts = belief.n_terms, []
    for batch, found in source.conditioned(belief):
        variance = np.einsum("gcc->gc", found.covariance)[batch.pattern, q:]
        parts.append(np.hstack([found.regressors[:, q:], np.sqrt(variance)]))
    return np.concatenate(parts)


@dataclass(frozen=True, eq=False)
class Predictor:
    """Works on a chunk of subjects, and holds no more than that needs."""

    belief: Belief
    steps: Preprocessing
    observations: list[Observation]
    offsets: Array
    #: By block, how much more a subject varies along fitted axes than those they were fitted to:
    #: ``1 + rank / n``, as in a regression. A factorised belief leaves this out.
    leverage: Array

    @classmethod
    def of(cls, state: State, cohort: Cohort) -> "Predictor":
        graphs.build_for_passes()
        belief, offsets = state.need_belief().of_scores(), cohort.offsets_of(slice(None))
        leverage = 1 + state.structure.mask.sum(axis=1) / np.array(state.block_sizes)
        return cls(belief, state.preprocessing, state.observations, offsets, leverage)

    def source(self, chunk: Chunk) -> StandIns:
        offsets = self.offsets[chunk.start : chunk.start + len(chunk.values)]
        source = StandIns(
            table_of(self.steps, self.observations, chunk, offsets), self.observations
        )
        with blas_threads(chunk.values.size):
            if not source.settle(self.belief):
                warn(
                    "Some subjects' scores did not settle, and are approximate. Look for extreme "
                    "values in their data.",
                    ConvergenceWarning,
                )
        return source

    def scores(self, chunk: Chunk) -> Array:
        return scores_in(self.source(chunk), self.belief)

    def cells(self, k: int, chunk: Chunk) -> Array:
        return np.hstack(self._cells(k, self.source(chunk), chunk.design))

    def filled(self, chunk: Chunk) -> Array:
        values, source = chunk.values.copy(), self.source(chunk)
        for k, part in enumerate(self.steps.all_slices):
            if (holes := np.isnan(values[:, part])).any():
                values[:, part][holes] = self._cells(k, source, chunk.design)[0][holes]
        return values

    def log_density(self, k: int, values: Array, chunk: Chunk) -> Array:
        steps, source = self.steps, self.source(chunk)
        given, part = values[chunk.start : chunk.start + len(chunk.values)], steps.all_slices[k]
        whole, kept = np.full(chunk.values.shape, np.nan), steps.kept[part]
        whole[:, part] = given
        coded = steps.forward(whole, chunk.design)[:, steps.slices[k]]
        each, extra = self.observations[k], self.belief.blocks[k].extra
        found = np.where(
            np.isnan(given) | (not each.levels), np.nan, 0.0
        )  # a sole level is certain
        found[:, kept] = averaging.log_density(each, coded, *self.eta(k, source), extra)
        return found - np.log(steps.scale[part])

    def eta(self, k: int, source: StandIns) -> tuple[Array, Array]:
        """The mean and standard deviation of a block's linear predictor, in the solver's units."""

        def parts() -> Iterator[tuple[Array, Array]]:
            for batch, found in source.conditioned(self.belief):
                yield predictor(self.belief, k, found, batch.pattern)

        mean, variance = map(np.concatenate, zip(*parts(), strict=True))
        return mean + source.table.offsets[:, k, None], np.sqrt(variance)

    def _cells(self, k: int, source: StandIns, design: Array) -> tuple[Array, Array]:
        each, block, (eta, sd) = self.observations[k], self.belief.blocks[k], self.eta(k, source)
        if each.gaussian:
            variance = self.leverage[k] * sd**2 + noise_variance(block)
            found = eta * each.unit, np.sqrt(variance) * each.unit
        else:
            found = averaging.moments(each, eta, sd, block.extra)
        return self.steps.backward(k, *found, design)
