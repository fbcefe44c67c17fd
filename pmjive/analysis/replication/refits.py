"""The whole analysis repeated on a part of the subjects, and what it says of the others."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pmjive.components import truncation
from pmjive.components.structure import Structure
from pmjive.data import cautions
from pmjive.data.prepare import prepare_like
from pmjive.data.preprocessing.steps import Preprocessing
from pmjive.data.statistics.gathering import HELD_CELLS
from pmjive.data.subjects.cohort import Chunk, Cohort
from pmjive.estimates import outcome, prediction
from pmjive.estimates.prediction import Predictor
from pmjive.estimates.state import State
from pmjive.front.fitting import FitRequest
from pmjive.front.problem import Problem
from pmjive.model import averaging
from pmjive.results.fit import Fit
from pmjive.support.parallel import blas_threads
from pmjive.support.types import Array


class Refit(NamedTuple):
    loadings: Array  # (all features, component), in the user's units
    mask: Array
    converged: bool
    #: Of the held-out subjects, if there are any.
    scores: Array  # (subject, component)
    alone: Array  # (block, subject, component): from each block by itself, given any predictors
    losses: Array  # (2, subject, block): predicted from the other blocks, and from none
    #: The outcome's predictions: from all blocks, from each alone, and from none.
    outcome: tuple[dict[str, Array], ...] = ()


@dataclass(frozen=True, eq=False)
class Refitting:
    """Travels to the workers, so it holds the cohort and not its statistics."""

    cohort: Cohort
    steps: Preprocessing
    noise: tuple[str, ...]
    given: Structure | None
    max_rank: int | None
    request: FitRequest
    times: Array | None = None  # at which to predict survival, from each row's own visit

    def __call__(self, rows: tuple[Array, Array]) -> Refit:
        train, test = rows
        with blas_threads(len(train) * self.cohort.shape[1]):
            fit, counted = self._fit(
                train, self.steps if len(test) else replace(self.steps, outcome=None)
            )
            state = fit._state
            refitted = (
                _held_out(state, self.cohort.taken(test), counted)
                if len(test)
                else [np.empty(0)] * 3
            )
            predictions: tuple[dict[str, Array], ...] = ()
            if state.outcome is not None:
                cohort = _in_memory(self.cohort.taken(test))
                blocks = range(len(self.cohort.names))
                subsets = [blocks, *([k] for k in blocks), []]
                predictions = tuple(
                    outcome.predicted(state, cohort.only(x), self.times, from_visit=True)
                    for x in subsets
                )
        scores, alone, losses = refitted
        return Refit(
            in_user_units(state),
            state.structure.mask,
            fit.converged,
            scores,
            alone,
            losses,
            predictions,
        )

    def _fit(self, rows: Array, steps: Preprocessing) -> tuple[Fit, Array]:
        """Also says which features count towards r2: not those whose scale is a guess."""
        try:
            prepared = prepare_like(self.cohort.taken(rows), steps, self.noise)
            prepared.check_fits(self.given or Structure.from_ranks(prepared.names, {}))
        except ValueError as error:
            raise ValueError(
                f"The model cannot be fitted to {len(rows)} of the subjects, as cross-validation "
                f"needs. In that part: {error}"
            ) from None
        statistics = prepared.statistics
        sizes = statistics.block_sizes[prepared.preprocessing.block]
        rare = cautions.rarely_measured(statistics.counts, sizes, prepared.n_terms)
        return self.request.run(Problem(prepared, self.given, self.max_rank)), ~rare


def in_user_units(state: State) -> Array:
    steps = state.preprocessing
    loadings = np.zeros((len(steps.kept), state.structure.rank))
    loadings[steps.kept] = state.parameters.loadings * steps.scale[steps.kept, None]
    return loadings


def _held_out(state: State, cohort: Cohort, counted: Array) -> list[Array]:
    blocks = range(len(cohort.names))
    cohort = _in_memory(cohort)

    def scores(chosen: list[int]) -> Array:
        return np.asarray(prediction.scores(state, cohort.only(chosen))[0])

    alone = np.array([scores([k]) for k in blocks])
    if state.preprocessing.predictors:  # which would make any two blocks' scores agree
        alone -= scores([])
    losses = [_losses(state, cohort, k, counted) for k in blocks]
    return [scores(list(blocks)), alone, np.stack(losses, axis=-1)]


def _in_memory(cohort: Cohort) -> Cohort:
    """Read a fold once, if it is small, and not once for each use."""
    return cohort if cohort.shape[0] * cohort.shape[1] > HELD_CELLS else cohort.in_memory()


def _losses(state: State, cohort: Cohort, k: int, counted: Array) -> Array:
    """(2, subject): a block's, predicted from the other blocks and from none.

    A Gaussian cell's loss is its squared error, and any other's its deviance. Both predictions have
    the covariates, the predictors, the trend, and the effects of the sites that the fit knew.
    With limits they are of the value as it is recorded, which is the limit if it is censored.
    """
    steps = state.preprocessing
    others = [j for j in range(len(cohort.names)) if j != k]
    losses = []
    for given in (others, []):
        predictor = Predictor.of(state, cohort.only(given))
        task = partial(_chunk_losses, predictor, k, given, counted[steps.slices[k]])
        losses.append(np.asarray(cohort.map(task, 1))[:, 0])
    return np.array(losses)


def _chunk_losses(
    predictor: Predictor, k: int, given: list[int], counted: Array, chunk: Chunk
) -> Array:
    steps = predictor.reader.steps
    part = steps.all_slices[k]
    kept = steps.kept[part]
    scale = steps.scale[part][kept]
    seen = np.full(chunk.values.shape, np.nan)
    for j in given:
        seen[:, steps.all_slices[j]] = chunk.values[:, steps.all_slices[j]]
    values = chunk.values[:, part].copy()
    observation = predictor.observations[k]
    if observation.gaussian:
        mean, sd = np.hsplit(predictor.cells(k, chunk._replace(values=seen)), 2)
        if chunk.limits is not None:
            limits = chunk.limits.of_features(part)
            mean = truncation.clipped_mean(mean, sd, limits.lower, limits.upper)
        by_cell = np.square((values - mean)[:, kept] / scale)
    else:
        coded = steps.forward(chunk.values, chunk.design)[:, steps.slices[k]]
        own = predictor.parts[0].posterior.blocks[k].own
        best = averaging.saturated(observation, coded, own) - np.log(scale)
        by_cell = 2 * (
            best - predictor.log_density(k, values, chunk._replace(values=seen))[:, kept]
        )
    return np.asarray(np.nan_to_num(by_cell) @ counted)[:, None]
