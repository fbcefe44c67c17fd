"""Read a fit and a posterior alike, as a point estimate with an interval where there is one."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmjive.data.reading import codes
from pmjive.data.reading.tables import holds_numbers
from pmjive.data.subjects.outside import rows_for_some
from pmjive.model.names import CHAIN, DRAW
from pmjive.results import outcomes
from pmjive.results.base import Result
from pmjive.results.variational import VariationalFit
from pmjive.support.messages import DataWarning, as_label, listing, quote, warn
from pmjive.support.types import BlockName


def check_result(result: Any) -> None:
    if not isinstance(result, Result):
        raise TypeError(
            f"Give a fit or a posterior, as from model.fit(); got {type(result).__name__}."
        )


def check_component(result: Result, component: Any) -> str:
    """The component's plain label."""
    check_result(result)
    component = as_label(component)
    known = result._state.structure.components
    if not isinstance(component, str) or component not in known:
        raise ValueError(
            f"There is no component {quote(component)}; the components are {listing(known, 30)}."
        )
    return component


def loadings_on(result: Result, component: Any) -> tuple[str, dict[BlockName, xr.DataArray]]:
    """Its plain label and its loadings by block; for "outcome", the covariances with that."""
    check_result(result)
    name = as_label(component)
    if isinstance(name, str) and name.partition("[")[0] == outcomes.OUTCOME:
        result._state.need_outcome(quote(name))
        if name in outcomes.pattern_names(result._state):
            return name, outcomes.pattern(result._state, name)
    name = check_component(result, component)
    loadings = result.loadings.items()
    return name, {block: x.sel(component=name) for block, x in loadings if name in x["component"]}


def point(array: xr.DataArray) -> xr.DataArray:
    return (array.mean((CHAIN, DRAW)) if CHAIN in array.dims else array).compute()


def bounds(array: xr.DataArray) -> Any:
    """The ends of the 90% interval along a first axis, or None for a fit."""
    return array.quantile([0.05, 0.95], (CHAIN, DRAW)).values if CHAIN in array.dims else None


def loading_bounds(result: Result, block: BlockName) -> Any:
    """As `bounds`, for a block's loadings, which have them in a variational fit too."""
    loadings = result.loadings[block]
    if not isinstance(result, VariationalFit):
        return bounds(loadings)
    return loadings.values + np.multiply.outer([-1.645, 1.645], result.loadings_sd[block].values)


def uncertain(result: Result, block: BlockName) -> Any:
    """(feature, component): where a loading's sign is wrong with a probability above 0.05."""
    if isinstance(result, VariationalFit):
        return result.false_sign_rate[block].values > 0.05
    ends = bounds(result.loadings[block])
    return np.zeros(result.loadings[block].shape, bool) if ends is None else ends[0] * ends[1] <= 0


def outside(result: Result, variables: Any, title: str = "variables") -> pd.DataFrame:
    """Outside variables for those subjects of the result whom they cover."""
    subjects = result._state.roster("Relating scores to other variables")
    table = rows_for_some(variables, subjects, title)
    numeric = [
        name
        for name, column in table.items()
        if column.dtype.kind in "iuf" or (column.dtype == object and holds_numbers(column))
    ]
    values = table[numeric].astype("Float64").to_numpy(dtype=float, na_value=np.nan)
    for finding in codes.findings(codes.in_columns(values), numeric):
        warn(f"{title} {finding}", DataWarning)
    return table


def scored(result: Result, *components: str) -> pd.Index:
    """The subjects who have data in some block of each component, and so more than its prior."""
    state = result._state
    what = "Using the scores"
    columns = [state.structure.components.index(component) for component in components]
    return state.need_subjects(what).labels[state.informed(what)[:, columns].all(axis=1)]
