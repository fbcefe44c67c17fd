"""The whole analysis repeated on a part of the subjects, and what it says of the others."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pmjive.components.structure import Structure
from pmjive.data import cautions
from pmjive.data.prepare import prepare_like
from pmjive.data.preprocessing.steps import Preprocessing
from pmjive.data.subjects.cohort import Chunk, Cohort
from pmjive.estimates import outcome, prediction
from pmjive.estimates.state import State
from pmjive.front.fitting import Request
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
    alone: Array  # (block, subject, component): from each block by itself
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
    request: Request
    times: Array | None = None  # at which to predict survival, from each row's own visit

    def __call__(self, rows: tuple[Array, Array]) -> Refit:
        train, test = rows
        with blas_threads(len(train) * self.cohort.shape[1]):
            fit, counted = self._fit(
                train, self.steps if len(test) else replace(self.steps, outcome=None)
            )
            state = fit._state
            found = (
                _held_out(state, self.cohort.taken(test), counted)
                if len(test)
                else [np.empty(0)] * 3
            )
            predictions: tuple[dict[str, Array], ...] = ()
            if state.outcome is not None:
                cohort, blocks = _in_memory(self.cohort.taken(test)), range(len(self.cohort.names))
                subsets = [blocks, *([k] for k in blocks), []]
                predictions = tuple(
                    outcome.predicted(state, cohort.only(x), self.times, from_visit=True)
                    for x in subsets
                )
        scores, alone, losses = found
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
    losses = []
    for k in blocks:
        others = [j for j in blocks if j != k]
        if k in state.preprocessing.codings:
            losses.append(_deviances(state, cohort, k, others, counted))
        elif cohort.visits is not None:
            losses.append(_errors_in_a_study(state, cohort, k, others, counted))
        else:
            given = alone[others[0]] if len(others) == 1 else scores(others)
            losses.append(_squared_errors(state, cohort, k, given, counted))
    return [scores(list(blocks)), alone, np.stack(losses, axis=-1)]


def _in_memory(cohort: Cohort) -> Cohort:
    """Read a fold once, if it is small, and not once for each use."""
    if cohort.shape[0] * cohort.shape[1] > 2**23:
        return cohort
    matrices = np.split(cohort.whole().values, [x.stop for x in cohort.slices[:-1]], axis=1)
    return replace(cohort, matrices=tuple(matrices), positions=(None,) * len(matrices))


def _squared_errors(state: State, cohort: Cohort, k: int, scores: Array, counted: Array) -> Array:
    steps, part = state.preprocessing, state.preprocessing.slices[k]

    def errors(chunk: Chunk) -> Array:
        values = steps.forward(chunk.values, chunk.design)[:, part]
        guess = scores[chunk.start : chunk.start + len(values)] @ state.parameters.loadings[part].T
        left = values - state.parameters.mean[part]
        return np.column_stack([np.nan_to_num(x**2) @ counted[part] for x in (left - guess, left)])

    return np.asarray(cohort.only([k]).map(errors, 2)).T


def _errors_in_a_study(
    state: State, cohort: Cohort, k: int, others: list[int], counted: Array
) -> Array:
    """Both predictions have the trend, and the effects of the sites that the fit knew."""
    steps, part = state.preprocessing, state.preprocessing.all_slices[k]
    values = cohort.whole().values[:, part]
    errors = [
        (values - prediction.cells(state, cohort.only(x), k)[0]) / steps.scale[part]
        for x in (others, [])
    ]
    found: Array = (
        np.nan_to_num(np.square(errors))[..., steps.kept[part]] @ counted[steps.slices[k]]
    )
    return found


def _deviances(state: State, cohort: Cohort, k: int, others: list[int], counted: Array) -> Array:
    steps, whole = state.preprocessing, cohort.whole()
    values = whole.values[:, cohort.slices[k]].copy()
    coded = steps.forward(whole.values, whole.design)[:, steps.slices[k]]
    best = averaging.saturated(state.observations[k], coded, state.need_fitted().blocks[k].own)
    kept = steps.kept[steps.all_slices[k]]
    best -= np.log(steps.scale[steps.all_slices[k]][kept])
    found = [
        prediction.log_density(state, cohort.only(x), k, values)[:, kept] for x in (others, [])
    ]
    return 2 * np.array(
        [np.nan_to_num(best - density) @ counted[steps.slices[k]] for density in found]
    )
