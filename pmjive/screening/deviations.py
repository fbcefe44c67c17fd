"""Each cell's z-score under the model's prediction of it, for rows that the fit has not seen.

A Gaussian cell's is its error over the prediction's standard deviation. Any other's is its
randomised quantile residual (Dunn and Smyth, 1996), with the linear predictor integrated out.
So is a censored cell's, which is drawn beyond its limit.
"""

from collections.abc import Collection, Iterator, Sequence
from functools import partial

import numpy as np

from pmjive.checks.residuals import predictive_residuals
from pmjive.components import truncation
from pmjive.data.subjects import history
from pmjive.data.subjects.cohort import Chunk, Cohort
from pmjive.engine.units import Units
from pmjive.estimates import prediction
from pmjive.estimates.mixtures import mixed
from pmjive.estimates.prediction import Predictor
from pmjive.estimates.state import State
from pmjive.screening.held_out import without_own_sites
from pmjive.support.types import Array, Moments

#: Some blocks to be scored, and the blocks that their prediction may use.
Question = tuple[Sequence[int], Collection[int]]


def z_scores(
    state: State, cohort: Cohort, questions: Sequence[Question], rng: np.random.Generator
) -> Array:
    """(row, all features), NaN outside the blocks that are asked for.

    A prediction never uses the cell itself. If it may use any block, it uses that block at the
    person's earlier visits too.
    """
    table = np.full(cohort.shape, np.nan)
    for rows, predictor in without_own_sites(state, cohort):
        some = cohort.taken(rows)
        for blocks, given in questions:
            if given:
                visits, places = history.up_to_each_row(some, blank=False)
            else:
                visits, places = some.as_strangers(), np.arange(len(rows))
            task = partial(_of_chunk, state, predictor.reading(visits), blocks, given, rng)
            scores = visits.map(task, cohort.shape[1])[places]
            for k in blocks:
                table[rows, cohort.slices[k]] = scores[:, cohort.slices[k]]
    return table


def _of_chunk(
    state: State,
    predictor: Predictor,
    blocks: Sequence[int],
    given: Collection[int],
    rng: np.random.Generator,
    chunk: Chunk,
) -> Array:
    steps = state.preprocessing
    values = steps.forward(chunk.values.copy(), chunk.design)
    sides = chunk.sides()[:, steps.kept]
    for k, part in enumerate(steps.all_slices):
        if k not in given:
            chunk.values[:, part] = np.nan

    def of_units(units: Units) -> Array:
        scores = np.full((len(units.rows), values.shape[1]), np.nan)
        predictions = _predictions(state, predictor, units, blocks, given)
        for k, (mean, sd) in zip(blocks, predictions, strict=True):
            observed = values[units.rows, steps.slices[k]]
            observation = predictor.observations[k]
            if observation.gaussian:
                of_block = sides[units.rows, steps.slices[k]]
                observed = truncation.completed(observed, of_block, mean, sd, rng)
                scores[:, steps.slices[k]] = (observed - mean) / sd
            else:
                own = state.posterior.blocks[k].averaged().own
                residuals = predictive_residuals(observation, observed, mean, sd, own, rng)
                scores[:, steps.slices[k]] = residuals
            if k in given:  # a feature that never changes is known from the person's first visit
                is_repeat = np.isnan(units.data.values[k]) & ~np.isnan(observed)
                scores[:, steps.slices[k]][is_repeat] = 0
        return scores

    table = np.full(chunk.values.shape, np.nan)
    table[:, steps.kept] = predictor.by_row(chunk, values.shape[1], of_units)
    return table


def _predictions(
    state: State, predictor: Predictor, units: Units, blocks: Sequence[int], given: Collection[int]
) -> Iterator[Moments]:
    """By block, means and standard deviations: of a Gaussian cell, or else of its predictor."""
    widths = [state.preprocessing.n_features[k] for k in blocks]

    def moments() -> Iterator[Moments]:
        for part, conditional in predictor.conditionals(units, sum(widths)):
            means = []
            variances = []
            for k in blocks:
                mean, variance = prediction.linear_predictor(k, part, conditional, k in given)
                if units.observations[k].gaussian:
                    mean, variance = prediction.with_noise(k, conditional, mean, variance)
                    variance *= _for_a_point_estimate(state, k, bool(given))
                means.append(mean)
                variances.append(variance)
            yield np.concatenate(means, axis=-1), np.concatenate(variances, axis=-1)

    mean, sd = mixed(moments(), ndim=2)
    ends = np.cumsum(widths)[:-1]
    return zip(np.split(mean, ends, axis=1), np.split(sd, ends, axis=1), strict=True)


def _for_a_point_estimate(state: State, k: int, uses_scores: bool) -> float:
    """The factor on a variance that takes the coefficients for known: ``(n + q) / (n - q)``.

    That is Akaike's final prediction error, for n subjects and q coefficients a feature.
    """
    posterior = state.posterior
    if posterior.variational or posterior.n_draws:
        return 1.0
    n = state.block_sizes[k]
    q = posterior.n_terms + max(len(state.site_sizes) - 1, 0)
    q += uses_scores * len(posterior.factors_of(k))
    return (n + q) / max(n - q, 1)
