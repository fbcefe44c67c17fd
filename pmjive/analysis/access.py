"""Read a fit and a posterior alike, as a point estimate with an interval where there is one."""

from typing import Any

import pandas as pd
import xarray as xr

from pmjive.data.covariates import aligned
from pmjive.data.hints import near_misses
from pmjive.messages import listing, quote
from pmjive.names import CHAIN, DRAW
from pmjive.results.base import Result


def check_result(result: Any) -> None:
    if not isinstance(result, Result):
        raise TypeError(
            f"Give a fit or a posterior, as from model.fit(); got {type(result).__name__}."
        )


def check_component(result: Result, component: Any) -> None:
    check_result(result)
    known = result._state.structure.components
    if component not in known:
        raise ValueError(
            f"There is no component {quote(component)}; the components are {listing(known, 30)}."
        )


def point(array: xr.DataArray) -> xr.DataArray:
    return (array.mean((CHAIN, DRAW)) if CHAIN in array.dims else array).compute()


def bounds(array: xr.DataArray) -> Any:
    """The ends of the 90% interval along a first axis, or None for a fit."""
    return array.quantile([0.05, 0.95], (CHAIN, DRAW)).values if CHAIN in array.dims else None


def outside(result: Result, variables: Any) -> pd.DataFrame:
    """Outside variables for those subjects of the result who have any data, by label."""
    subjects = result._state.need_subjects("Relating scores to other variables")
    table = aligned(variables, subjects.labels, True, "variables")
    if len(table) < len(subjects.labels):
        number, reason = near_misses(subjects.labels, variables.index.to_flat_index())
        if number:
            raise ValueError(f"Some subjects are not found in variables: the labels {reason}")
        if not len(table):
            raise ValueError(
                f"variables has none of the subjects, such as {listing(subjects.labels[:2])}, in "
                "its index; use set_index."
            )
    return table[table.index.isin(subjects.labels[subjects.availability.any(axis=1)])]
