"""The outcome's regression for a result: learning it, where its signal lies, and predicting."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pmjive.data.subjects.cohort import Cohort
from pmjive.estimates.mixtures import mixed
from pmjive.estimates.outcome_regressors import regressors
from pmjive.estimates.state import State
from pmjive.model.outcomes import Hazard, without_predictors
from pmjive.posterior.outcome import OutcomePosterior, Regressors
from pmjive.solvers.outcome.regression import solve
from pmjive.support.messages import ConvergenceWarning, warn
from pmjive.support.parallel import blas_threads
from pmjive.support.types import Array


def with_outcome(state: State) -> State:
    """The state of any solver's fit with its outcome's regression, if the model has an outcome."""
    outcome = state.preprocessing.outcome
    if outcome is None:
        return state
    cohort = state.need_cohort("fit")
    spread = state.parameters.spread()
    known, rows = _known_rows(state, spread)
    values = cohort.need_outcome()[known]
    power = _power(values[:, 0], cohort.person[known], outcome.of_person)
    with blas_threads(cohort.shape[0] * cohort.shape[1]):
        likelihood = without_predictors(outcome, values)
        posterior, converged = solve(rows, values, likelihood, state.preprocessing.slices, power)
    if not converged:
        warn(
            "The outcome's regression did not settle, so its predictions are approximate. Look for "
            "a feature or a covariate that gives the outcome away.",
            ConvergenceWarning,
        )
    return replace(state, outcome=_described(state, replace(posterior, spread=spread), rows))


def with_posterior(state: State, posterior: OutcomePosterior) -> State:
    """The state with a posterior of its outcome that was sampled."""
    rows = _known_rows(state, posterior.spread)[1]
    return replace(state, outcome=_described(state, posterior, rows))


def predicted(
    state: State, cohort: Cohort, times: Array | None = None, from_visit: bool = False
) -> dict[str, Array]:
    """By name, with a first dimension of rows. Survival `times` are on the outcome's own clock.

    With `from_visit` they run from each row's visit, as a cohort's own survival times do.
    """
    by_draw = [_predicted(draw, cohort, times, from_visit) for draw in state.each_draw()]
    if "sd" in by_draw[0]:
        estimate, sd = mixed((draw["estimate"], draw["sd"] ** 2) for draw in by_draw)
        return {"estimate": estimate, "sd": sd}
    return {name: np.mean([draw[name] for draw in by_draw], axis=0) for name in by_draw[0]}


def _predicted(
    state: State, cohort: Cohort, times: Array | None, from_visit: bool
) -> dict[str, Array]:
    posterior = state.need_outcome("predict_outcome")
    with blas_threads(cohort.shape[0] * cohort.shape[1]):
        mean, variance = posterior.linear_predictor(regressors(state, cohort, posterior.spread))
    arrays = posterior.likelihood.predicted(mean, variance)
    if times is not None and isinstance(posterior.likelihood, Hazard):
        since_first = state.preprocessing.need_outcome().from_first_visit and not from_visit
        origin = cohort.need_visits().elapsed if since_first else np.zeros(len(mean))
        arrays["survival"] = posterior.likelihood.survival(mean, variance, times - origin[:, None])
    return arrays


def _known_rows(state: State, spread: Array) -> tuple[Array, Regressors]:
    """The positions of the fitted rows that have an outcome, and their regressors."""
    cohort = state.need_cohort("fit")
    known = np.flatnonzero(~np.isnan(cohort.need_outcome()[:, 0]))
    with blas_threads(cohort.shape[0] * cohort.shape[1]):
        needed = np.flatnonzero(np.isin(cohort.person, cohort.person[known]))
        rows = regressors(state, cohort.taken(needed), spread)
    return known, rows.taken(needed.searchsorted(known))


def _power(values: Array, person: Array, constant: bool) -> float:
    """One over the design effect ``1 + (m - 1) r``, for m rows a person that correlate at r.

    So a person whose outcome never changes counts once in all, however many visits tell of it.
    """
    groups = pd.Series(values).groupby(person)
    repeats = len(values) - groups.ngroups
    if not repeats:
        return 1.0
    within = np.square(values - groups.transform("mean")).sum() / repeats
    correlation = 1.0 if constant else max(1 - within / values.var(ddof=1), 0)
    return float(1 / (1 + repeats / groups.ngroups * correlation))


def _described(state: State, posterior: OutcomePosterior, rows: Regressors) -> OutcomePosterior:
    """Add the sources, as the variances of the linear predictor's parts, and the pattern."""
    q = rows.design.shape[1]
    values = rows.residuals + rows.scores @ rows.loadings.T
    beta = posterior.mean[q:] - rows.loadings.T @ posterior.direct
    parts = [rows.scores[:, g.columns] @ beta[g.columns] for g in state.structure.groups]
    on_residuals = posterior.features - posterior.direct
    parts.append(values @ posterior.direct + rows.residuals @ on_residuals)
    parts.append(rows.design @ posterior.mean[:q])
    centred = np.array(parts) - np.mean(parts, axis=1, keepdims=True)
    if centred.shape[-1] > 1:  # what all classes have in common changes no probability
        centred -= centred.mean(axis=-1, keepdims=True)
    variances = np.square(centred).sum(axis=(1, 2)) + 1e-300
    eta = centred[:-1].sum(axis=0)
    if eta.shape[1] > 1:  # first the contrast of the classes that varies most
        contrast = np.linalg.svd(eta, full_matrices=False)[2][0]
        eta = np.c_[eta @ contrast * np.sign(contrast[np.abs(contrast).argmax()]), eta]
    pattern = values.T @ eta / (len(eta) * eta.std(axis=0).clip(1e-300))
    pattern *= posterior.spread[:, None]
    return replace(posterior, sources=variances / variances.sum(), pattern=pattern)
