"""Rows' regressors for the outcome, from the blocks alone and from no later visit."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pmjive.data.subjects.cohort import Cohort
from pmjive.data.subjects.history import stacked
from pmjive.estimates.cohort_prediction import CohortPrediction
from pmjive.estimates.prediction import Predictor
from pmjive.estimates.state import State
from pmjive.model import constants
from pmjive.posterior.outcome import Regressors
from pmjive.posterior.panel import Panel
from pmjive.posterior.pseudo import Table
from pmjive.support.types import Array


def regressors(state: State, cohort: Cohort, spread: Array) -> Regressors:
    """With each feature's residual in units of its `spread`, given on the preprocessed scale."""
    return (_of_strangers if cohort.visits is None else _of_visits)(state, cohort, spread)


def _of_strangers(state: State, cohort: Cohort, spread: Array) -> Regressors:
    predictor = Predictor.of(state, cohort)
    subjects, posterior = predictor.subjects(cohort.whole()), predictor.posterior
    found = [x for _, x in subjects.conditioned(posterior)]
    t, left = np.vstack([x.regressors for x in found]), []
    for k, block in enumerate(posterior.blocks):
        cells = [(x.batch.blocks[k], x.batch.pattern) for x in found]
        weights = np.vstack([x.weights[:, x.classes][pattern] for x, pattern in cells])
        left.append(np.vstack([x.values for x, _ in cells]) - weights * (t @ block.mean.T))
    starts = np.cumsum([0, *(len(x.batch.sizes) for x in found)])
    pattern = np.concatenate(
        [start + x.batch.pattern for start, x in zip(starts, found, strict=False)]
    )
    covariance = np.concatenate([x.scores.covariance for x in found])
    return _standardised(
        state, subjects.table, t[:, posterior.n_terms :], covariance, pattern, left, spread
    )


def _so_far(cohort: Cohort, blank: bool) -> tuple[Cohort, Array]:
    """For each row a person of its own, who has the visits up to it; and where that row is.

    With `blank`, that place is a further visit at the same time, without data.
    """
    visits, n = cohort.need_visits(), cohort.shape[0]
    rows = pd.DataFrame({"person": visits.person, "time": visits.time, "row": np.arange(n)})
    pairs = rows.merge(rows, on="person").query("time_y <= time_x").sort_values(["row_x", "row_y"])
    person, members = pairs["row_x"].to_numpy(), pairs["row_y"].to_numpy()
    found = replace(
        cohort.taken(members), visits=visits.as_people(members, person, cohort.subjects)
    )
    if not blank:
        return found, np.flatnonzero(person == members)
    empty = replace(
        cohort.only([]), visits=visits.as_people(np.arange(n), np.arange(n), cohort.subjects)
    )
    return stacked(empty, found), np.arange(n)


def _of_visits(state: State, cohort: Cohort, spread: Array) -> Regressors:
    """A visit's residual is what was observed, or else what the earlier visits say of it.

    A person's outcome goes with what lasts: the scores and residuals without the visit's own part.
    """
    study, visits, n = state.preprocessing.need_study(), cohort.need_visits(), cohort.shape[0]
    posterior, rank = CohortPrediction.of(state, cohort).posterior, state.structure.rank
    so_far, own = _so_far(cohort, lasting := state.preprocessing.need_outcome().of_person)
    panel = Panel(state.preprocessing, state.observations, so_far)
    panel.settle(posterior, constants.TOLERANCE)
    place, inverse = np.full(so_far.shape[0], -1), np.linalg.inv(posterior.change)
    place[own] = np.arange(n)
    scores, covariance = np.zeros((n, rank)), np.zeros((n, rank, rank))
    left = [np.zeros((n, x.shape[1])) for x in panel.values]
    for found in panel.conditioned(posterior, apart=True):
        flags = place[found.people.rows] >= 0
        at = found.people.rows[flags]
        scores[place[at]] = found.scores.mean[flags] @ inverse.T
        covariance[place[at]] = (
            inverse @ np.einsum("pvavb->pvab", found.scores.covariance)[flags] @ inverse.T
        )
        for k, block in enumerate(posterior.blocks):
            eta = panel.linear_predictor(k, block, found)[0][flags.ravel()]
            personal = eta - found.regressors[flags][:, block.columns] @ block.mean.T
            left[k][place[at]] = _curvature(state, k) * personal + panel.weights[k][at] * (
                panel.values[k][at] - eta
            )
    design = panel.table.design[own, : state.need_fitted().n_terms]
    table = Table([x[own] for x in panel.table.values], design, panel.table.offsets[own])
    found_rows = _standardised(state, table, scores, covariance, np.arange(n), left, spread)
    if lasting:
        seen = pd.DataFrame(np.hstack(panel.present)).groupby(panel.visits.person).any()
        return found_rows._replace(missing=~seen.to_numpy())
    constant = study.constant[state.preprocessing.kept]
    return _with_constants(found_rows, constant, pd.Series(visits.person)[np.argsort(visits.time)])


def _with_constants(rows: Regressors, constant: Array, person: pd.Series) -> Regressors:
    """A feature that never changes has, at every later visit, the residual of the one that counts.

    `person` is indexed by row, and sorted by time.
    """
    seen = pd.DataFrame(np.where(rows.missing, np.nan, rows.residuals)[:, constant])
    known = seen.loc[person.index].groupby(person).ffill().sort_index().to_numpy()
    rows.residuals[:, constant], rows.missing[:, constant] = np.nan_to_num(known), np.isnan(known)
    return rows


def _curvature(state: State, k: int) -> Array:
    """Of a cell's log density, typically; 1 in a Gaussian block, whose precision stands apart."""
    each, part = state.observations[k], state.preprocessing.slices[k]
    if each.gaussian:
        return np.ones(len(each.unit))
    noise = state.model_noise[..., part].reshape(-1, len(each.unit))
    curvature: Array = each.unit**2 / noise.mean(axis=0)
    return curvature


def _standardised(
    state: State,
    table: Table,
    scores: Array,
    covariance: Array,
    pattern: Array,
    gradients: list[Array],
    spread: Array,
) -> Regressors:
    """A residual is the gradient of a cell's log density over its typical curvature.

    It is cut off at `REACH` standard deviations, so that one wild value makes no prediction.
    """
    sd = spread / np.concatenate([each.unit for each in state.observations])
    residuals = np.hstack([x / _curvature(state, k) for k, x in enumerate(gradients)]) / sd
    loadings = state.parameters.flat().loadings.mean(axis=0) / spread[:, None]
    missing = np.isnan(np.hstack(table.values))
    residuals = residuals.clip(-constants.REACH, constants.REACH)
    return Regressors(table.design, scores, covariance, pattern, residuals, missing, loadings)
