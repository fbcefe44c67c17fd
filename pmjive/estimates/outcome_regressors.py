"""Rows' regressors for the outcome, from the blocks alone and from no later visit."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pmjive.data.preprocessing.row_data import RowReader
from pmjive.data.subjects.cohort import Cohort
from pmjive.data.subjects.history import up_to_each_row
from pmjive.engine.units import Conditional, Latents
from pmjive.estimates.prediction import Predictor
from pmjive.estimates.state import State
from pmjive.model import constants
from pmjive.posterior.outcome import Regressors
from pmjive.support.types import Array


def regressors(state: State, cohort: Cohort, spread: Array) -> Regressors:
    """With each feature's residual in units of its `spread`, given on the preprocessed scale.

    A visit's residual is what was observed, or else what the earlier visits say of it. A person's
    outcome goes with what lasts: the scores and residuals without the visit's own part. For draws,
    the regressors are their mean, and the covariance of the scores that of the last.
    """
    by_draw = [_of_one(draw, cohort, spread) for draw in state.each_draw()]
    if len(by_draw) == 1:
        return by_draw[0]
    names = "scores", "residuals", "loadings"
    means = {name: np.mean([getattr(rows, name) for rows in by_draw], axis=0) for name in names}
    return by_draw[-1]._replace(**means)


def _of_one(state: State, cohort: Cohort, spread: Array) -> Regressors:
    steps = state.preprocessing
    of_person = steps.need_outcome().of_person
    so_far, own = up_to_each_row(cohort, blank=of_person)
    reader = RowReader.of(steps, state.unit, so_far)
    predictor = replace(Predictor.of(state, cohort), reader=reader)

    n_rows = so_far.shape[0]
    design = np.empty((n_rows, len(steps.design.terms)))
    scores = np.empty((n_rows, state.structure.rank))
    pattern = np.empty(n_rows, dtype=int)
    residuals = np.empty((n_rows, len(spread)))
    missing = np.empty(residuals.shape, dtype=bool)
    covariances: list[Array] = []
    inverse = np.linalg.inv(state.posterior.change)
    for units in predictor.batches(so_far.whole()):
        ((_, conditional),) = predictor.conditionals(units)
        design[units.rows] = units.data.with_site_columns(len(steps.design.sites))
        scores[units.rows] = conditional.mean @ inverse.T
        pattern[units.rows] = conditional.pattern + sum(map(len, covariances))
        covariances.append(inverse @ conditional.covariance @ inverse.T)
        residuals[units.rows] = _residuals(conditional) * state.unit / spread
        missing[units.rows] = np.isnan(np.hstack(units.data.values))

    used, pattern = np.unique(pattern[own], return_inverse=True)
    rows = Regressors(
        design=design[own],
        scores=scores[own],
        covariance=np.concatenate(covariances)[used],
        pattern=pattern,
        # One wild value is to make no prediction.
        residuals=residuals[own].clip(-constants.RESIDUAL_LIMIT, constants.RESIDUAL_LIMIT),
        missing=missing[own],
        loadings=state.parameters.flat().loadings.mean(axis=0) / spread[:, None],
    )
    if of_person:
        never_seen = pd.DataFrame(missing).groupby(so_far.person).all()
        return rows._replace(missing=never_seen.to_numpy())
    return _with_constants(rows, steps.constant[steps.kept], cohort)


def _residuals(conditional: Conditional) -> Array:
    """The personal part, and the gradient of a cell's log density over its typical curvature."""
    units = conditional.units
    posterior = conditional.posterior
    personal = [conditional.personal_residuals(k) for k in range(len(posterior.blocks))]
    predictors = units.linear_predictors(posterior, Latents(conditional.mean, personal))
    blocks = []
    for k, block in enumerate(posterior.blocks):
        weights, linear = units.terms(k)
        gradient = linear - weights * (predictors[k] - units.data.offsets[:, k, None])
        if block.latent_noise is not None:  # a Gaussian block's terms have the curvature 1
            gradient *= block.latent_noise / units.observations[k].unit ** 2
        blocks.append(personal[k] + gradient)
    return np.hstack(blocks)


def _with_constants(rows: Regressors, constant: Array, cohort: Cohort) -> Regressors:
    """A feature that never changes has, at later visits, the residual of the one that counts."""
    if not constant.any():
        return rows
    person = pd.Series(cohort.person)[np.argsort(cohort.need_visits().time)]
    seen = pd.DataFrame(np.where(rows.missing, np.nan, rows.residuals)[:, constant])
    known = seen.loc[person.index].groupby(person).ffill().sort_index().to_numpy()
    rows.residuals[:, constant] = np.nan_to_num(known)
    rows.missing[:, constant] = np.isnan(known)
    return rows
