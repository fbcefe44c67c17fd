"""What some blocks say of a row, and what all else that is known of a subject predicts of that.

The blocks, taken alone, give *variates* that are standard normal in the cohort. They are the
canonical variates of the factors' posterior means. With the prior covariance S, the blocks'
posterior covariance C, and the covariance D that all else leaves, those means have

    E[m | f] = T f,    T = (S - C) inv(S),    Cov(m) = S - C,    of which T (S - D) T' is predicted.

With people, each feature's personal residual is a further variate.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from pmjive.data.subjects import history
from pmjive.data.subjects.cohort import Cohort
from pmjive.engine.units import Conditional
from pmjive.estimates.prediction import Predictor
from pmjive.estimates.state import State
from pmjive.posterior.parameters import BlockPosterior
from pmjive.support.types import Array

# A direction of the factors is unmeasured if the blocks explain less of its variance than this.
_UNMEASURED = 1e-3
# The cost is cubic in a person's visits, and more than this many add little to who that is.
_NEAREST_VISITS = 6
# No variate is taken as surer than this, since one wrong entry would then decide a match.
_LEAST_VARIANCE = 0.02
# The canonical directions need only the mean of D, for which this many rows are plenty.
_SAMPLED_ROWS = 500


class Variates(NamedTuple):
    """Each array is (row, variate)."""

    observed: Array  # u, NaN where the row lacks it
    expected: Array  # x
    variance: Array  # r
    #: What the design adds to both. A row was adjusted for the covariates of the label that it has,
    #: and another subject has other covariates.
    shift: Array


def of_sets(state: State, cohort: Cohort, sets: Sequence[Sequence[int]]) -> Iterator[Variates]:
    """For each set of blocks. All else is the other blocks, and the person's other visits."""
    predictor = Predictor.of(state, cohort)
    (part,) = predictor.parts
    point = part.posterior.with_blocks(map(_predictive, part.posterior.blocks))
    predictor = replace(predictor, parts=[part._replace(posterior=point)])
    visits, places = history.with_nearest_visits(cohort, _NEAREST_VISITS)
    effects = _design_effects(state, predictor, cohort)
    no_effects = effects._replace(design=np.zeros(effects.design.shape))
    for blocks in sets:
        alone = _Moments.of(predictor, cohort.as_strangers().only(blocks), blocks)
        others = visits.without(places, blocks)
        is_whole_visit = len(blocks) == len(cohort.names)  # which takes its design along
        moved = no_effects if is_whole_visit else effects
        parts = _variates(predictor, blocks, alone, others, places, moved)
        yield Variates(*map(np.hstack, zip(*parts, strict=True)))


class _Moments(NamedTuple):
    """What some data say of each row."""

    factors: Array  # (row, factor): the posterior means, less the prior's
    personal: Array  # (row, feature of the blocks): the personal residuals; NaN where not observed
    weights: Array  # (feature of the blocks): the mean weight of a cell, in a row that has data

    @classmethod
    def of(cls, predictor: Predictor, cohort: Cohort, blocks: Sequence[int]) -> "_Moments":
        posterior = predictor.parts[0].posterior
        width = sum(len(posterior.blocks[k].mean) for k in blocks)
        factors = np.empty((cohort.shape[0], posterior.rank))
        personal = np.empty((cohort.shape[0], width * cohort.repeated))
        weights = np.zeros(width)
        has_data = np.zeros(cohort.shape[0], dtype=bool)
        for rows, conditional in _conditionals(predictor, cohort):
            units = conditional.units
            missing = np.hstack([np.isnan(units.data.values[k]) for k in blocks])
            has_data[rows] = ~missing.all(axis=1)
            factors[rows] = _centred(conditional)
            weights += np.concatenate([units.terms(k)[0].sum(axis=0) for k in blocks])
            if cohort.repeated:
                personal[rows] = np.where(missing, np.nan, _personal(conditional, blocks))
        factors[~has_data] = np.nan
        return cls(factors, personal, weights / max(has_data.sum(), 1))


class _Effects(NamedTuple):
    """Of the design but for the sites, which stay with a sample whatever its label."""

    design: Array  # (row, column)
    on_features: Array  # (column, feature), in the solver's units
    on_factors: Array  # (column, factor)


def _predictive(block: BlockPosterior) -> BlockPosterior:
    """The point estimate, with the variance that its coefficients add to a new cell as noise."""
    point = block.point()
    if block.noise_shape is None:
        return point
    return replace(point, precision=1 / (block.noise_variance + block.variance[:, 1:].sum(axis=1)))


def _design_effects(state: State, predictor: Predictor, cohort: Cohort) -> _Effects:
    steps = state.preprocessing
    posterior = predictor.parts[0].posterior
    q = posterior.n_terms
    design = steps.design.matrix(cohort.design, cohort.predictors, cohort.visits)
    on_features = np.vstack([block.mean[:, :q] for block in posterior.blocks]).T
    removed = (steps.coefficients / steps.scale)[:, steps.kept] / state.unit
    units = np.array([term.unit for term in steps.design.terms[: len(removed)]])
    on_features[: len(removed)] += removed * units[:, None]
    return _Effects(design - design.mean(axis=0), on_features, posterior.prior.mean(np.eye(q)))


def _variates(
    predictor: Predictor,
    blocks: Sequence[int],
    alone: _Moments,
    others: Cohort,
    places: Array,
    effects: _Effects,
) -> Iterator[Variates]:
    """Those of the factors, and then any of the personal residuals."""
    posterior = predictor.parts[0].posterior
    prior = posterior.prior
    features = np.isin(predictor.reader.steps.block, blocks)
    loadings = posterior.factor_loadings()[features]
    precision = np.concatenate([posterior.blocks[k].precision for k in blocks])
    lasting = np.concatenate([posterior.blocks[k].residuals.personal.sum(axis=1) for k in blocks])
    weights = alone.weights / (1 + alone.weights * lasting)
    weighted = loadings.T * weights * precision
    covariance = np.linalg.inv(prior.precision + weighted @ loadings)
    on_features = effects.on_features[:, features] + effects.on_factors @ loadings.T
    on_means = on_features @ (covariance @ weighted).T

    whitening = _whitening(prior.covariance - covariance)
    from_factors = whitening @ (prior.covariance - covariance) @ prior.precision
    rest = _Rest.of(predictor, others, places, blocks, from_factors)
    to_variates = rest.axes @ whitening
    yield Variates(
        observed=alone.factors @ to_variates.T,
        expected=rest.expected,
        variance=np.maximum(1 - rest.explained, _LEAST_VARIANCE),
        shift=effects.design @ (on_means @ to_variates.T),
    )
    if others.repeated:
        on_personal = (on_features - on_means @ loadings.T) * weights * lasting
        yield _of_residuals(alone.personal, rest, effects.design @ on_personal)


class _Rest(NamedTuple):
    """What all else says of each row's variates."""

    axes: Array  # (variate, whitened mean): the canonical directions
    expected: Array  # (row, variate)
    explained: Array  # (row, variate): the variance of `expected`
    personal: Array  # (row, feature of the blocks)
    n_visits: Array  # (row): its person's other visits

    @classmethod
    def of(
        cls,
        predictor: Predictor,
        others: Cohort,
        places: Array,
        blocks: Sequence[int],
        from_factors: Array,
    ) -> "_Rest":
        """The rows are at these `places` among the `others`. It takes two passes."""
        posterior = predictor.parts[0].posterior
        prior = posterior.prior.covariance
        is_row = np.isin(np.arange(others.shape[0]), places)
        left = np.zeros(prior.shape)
        sampled = np.flatnonzero(others.person % (len(places) // _SAMPLED_ROWS + 1) == 0)
        is_sampled_row = is_row[sampled]
        for rows, conditional in _conditionals(predictor, others.taken(sampled)):
            counts = np.bincount(conditional.pattern, is_sampled_row[rows])
            left += np.tensordot(counts, conditional.covariance, 1) / is_sampled_row.sum()
        axes = np.linalg.eigh(from_factors @ (prior - left) @ from_factors.T)[1].T
        to_variates = axes @ from_factors

        expected, explained = np.empty((2, others.shape[0], len(axes)))
        width = sum(len(posterior.blocks[k].mean) for k in blocks)
        personal = np.empty((others.shape[0], width * others.repeated))
        for rows, conditional in _conditionals(predictor, others):
            expected[rows] = _centred(conditional) @ to_variates.T
            by_pattern = np.vecdot(to_variates @ (prior - conditional.covariance), to_variates)
            explained[rows] = by_pattern[conditional.pattern]
            if others.repeated:
                personal[rows] = _personal(conditional, blocks)
        n_visits = np.bincount(others.person)[others.person] - 1
        return cls(axes, *(x[places] for x in (expected, explained, personal, n_visits)))


def _of_residuals(personal: Array, rest: _Rest, shift: Array) -> Variates:
    """Each feature's is regressed on its prediction, whose variance grows with the visits."""
    seen = ~np.isnan(personal)
    values = np.nan_to_num(personal)
    sd = np.sqrt(np.square(values).sum(axis=0) / seen.sum(axis=0).clip(1)).clip(1e-300)
    squares = (seen * rest.personal**2).sum(axis=0).clip(1e-300)
    slopes = ((values / sd * rest.personal).sum(axis=0) / squares).clip(0)
    expected = rest.personal * slopes
    by_row = pd.Series(np.square(expected).mean(axis=1)).groupby(rest.n_visits).transform("mean")
    explained = np.outer(by_row, np.square(expected).mean(axis=0)) / max(by_row.mean(), 1e-300)
    return Variates(personal / sd, expected, np.maximum(1 - explained, _LEAST_VARIANCE), shift / sd)


def _whitening(covariance: Array) -> Array:
    values, vectors = np.linalg.eigh(covariance)
    measured = values > _UNMEASURED
    return np.asarray((vectors[:, measured] / np.sqrt(values[measured])).T)


def _conditionals(predictor: Predictor, cohort: Cohort) -> Iterator[tuple[Array, Conditional]]:
    predictor = predictor.reading(cohort)
    for units in predictor.batches(cohort.whole()):
        for _, conditional in predictor.conditionals(units):
            yield units.rows, conditional


def _centred(conditional: Conditional) -> Array:
    prior_mean = conditional.posterior.prior.mean(conditional.units.data.design)
    return np.asarray(conditional.mean - prior_mean)


def _personal(conditional: Conditional, blocks: Sequence[int]) -> Array:
    return np.hstack([conditional.personal_residuals(k) for k in blocks])
