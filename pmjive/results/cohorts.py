"""What a result adds in a study with people: forecasts, and variance by level."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmjive.data.preprocessing import predictors as predicting
from pmjive.data.preprocessing.covariates import term_columns, with_bends
from pmjive.data.subjects import history
from pmjive.data.subjects.cohort import Cohort
from pmjive.data.subjects.matching import Roster
from pmjive.estimates import prediction
from pmjive.estimates.labels import labelled, with_components
from pmjive.estimates.state import State
from pmjive.support.messages import DataWarning, listing, warn
from pmjive.support.types import Array

#: The levels that are reported, and those of the model that make up each.
LEVELS = {"person": ("person",), "change": ("slope", "drift"), "visit": ("visit",)}
# A covariate that time explains this much of, within people, takes up a visible part of the trend.
_DRIFTS = 0.25


def variance_by_level(state: State) -> xr.DataArray:
    posteriors = [draw.posterior for draw in state.each_draw()]
    by_level = np.mean([x.prior.of(x.change).shares for x in posteriors], axis=0)
    names = state.preprocessing.design.levels
    shares = np.array([np.isin(names, parts) @ by_level for parts in LEVELS.values()])
    return with_components(shares, state.structure, "variance_by_level", level=list(LEVELS)).T


def forecast(
    state: State, cohort: Cohort, times: Any, k: int | None, predictors: Any
) -> xr.Dataset:
    """Of block `k`, or of the scores, for the people of `cohort`."""
    given = pd.Series(times if pd.api.types.is_list_like(times) else [times]).reset_index(drop=True)
    if given.empty or given.hasnans or given.duplicated().any():
        raise ValueError(f"times must be one or more different times; got {listing(given)}.")
    numbers = state.preprocessing.need_study().read_times(given)
    if k is not None:
        _warn_of_held_covariates(state, cohort)
    mean, sd = at_times(state, cohort, numbers, k, _by_person(state, cohort, predictors))
    axes = {"person": cohort.need_visits().people, "time": pd.Index(given)}
    if k is None:
        arrays = (with_components(x, state.structure, **axes) for x in (mean, sd))
    else:
        features = state.preprocessing.all_features[k]
        arrays = (labelled(x, None, **axes, feature=features) for x in (mean, sd))
    return xr.Dataset(dict(zip(("estimate", "sd"), arrays, strict=True)))


def at_times(
    state: State, cohort: Cohort, times: Array, k: int | None, predictors: Array | None = None
) -> Array:
    """(2, person, time, column): means and standard deviations.

    The cost is cubic in a person's rows, so those are at most doubled at once.
    """
    n_people = len(cohort.need_visits().people)
    by_block = []
    step = -(-cohort.shape[0] // n_people)
    for some in (times[i : i + step].tolist() for i in range(0, len(times), step)):
        rows = history.with_future(cohort, some, predictors)
        rows = replace(rows, design=with_bends(state.preprocessing.encoding, rows.design))
        moments = (
            prediction.scores(state, rows)[:2] if k is None else prediction.cells(state, rows, k)
        )
        new = np.array(moments)[:, : n_people * len(some)]
        by_block.append(new.reshape(2, n_people, len(some), new.shape[-1]))
    return np.concatenate(by_block, axis=2)


def _by_person(state: State, cohort: Cohort, predictors: Any) -> Array | None:
    """(person, term). A table by row, such as the model was given, counts with each last visit."""
    if predictors is None:
        return None
    visits = cohort.need_visits()
    encoding = state.preprocessing.predictors
    index = getattr(predictors, "index", ())
    if len(index) == cohort.shape[0] > len(visits.people):
        last = pd.Series(visits.time).groupby(visits.person).idxmax().to_numpy()
        return np.asarray(predicting.for_new(predictors, cohort.roster, encoding))[last]
    return predicting.for_new(predictors, Roster("The fit's people", visits.people), encoding)


def _warn_of_held_covariates(state: State, cohort: Cohort) -> None:
    """Of those that drift with time, but too loosely for a forecast to carry them on."""
    shares = history.change_with_time(cohort.design, cohort.need_visits())[1]
    drifting = (shares > _DRIFTS) & (shares <= history.RUNS_WITH_TIME)
    encoding = state.preprocessing.encoding
    pairs = zip(encoding, term_columns(encoding), strict=True)
    names = [
        covariate.name
        for covariate, terms in pairs
        if drifting[terms][: 1 if covariate.knots else None].any()
    ]
    if names:
        warn(
            f"The forecast holds the covariate {listing(names)} at each person's last value, "
            "although it changes with time, and so leaves out the change that goes with it. For "
            "other values, call predict on rows that have them.",
            DataWarning,
        )
