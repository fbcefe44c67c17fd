"""What a result adds when the model has an outcome."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmjive.data.outcomes import Outcome
from pmjive.data.reading import dates, survival
from pmjive.estimates.labels import by_block, labelled
from pmjive.estimates.state import State
from pmjive.support.messages import DataWarning, count, listing, quote, warn
from pmjive.support.types import Array, BlockName

OUTCOME = "outcome"
_KINDS = {"number": "a number", "classes": "classes", "ordered": "ordered classes"}
# Years in place of days are 365 times too short, and months in place of years 12 times too long.
_TOO_SHORT = 100
_TOO_LONG = 5


def checked_times(state: State, times: Any) -> tuple[pd.Index | None, Array | None]:
    """As they were given, and as numbers."""
    if times is None:
        return None, None
    if state.preprocessing.need_outcome().kind != "survival":
        raise ValueError("times are for a survival outcome; leave them out.")
    given = pd.Series(times if pd.api.types.is_list_like(times) else [times]).reset_index(drop=True)
    if given.empty or given.hasnans:
        raise ValueError(f"times must be one or more times; got {listing(given)}.")
    numbers = survival.times(given)
    _warn_of_units(state.preprocessing.need_outcome(), numbers.max(), dates.is_native(given))
    return pd.Index(given), numbers


def _warn_of_units(outcome: Outcome, latest: float, durations: bool) -> None:
    if durations and outcome.in_days is False:
        doubt = "are durations, which are read as days, and the fit's were plain numbers"
    elif outcome.in_days and not durations and 0 < latest < outcome.longest / _TOO_SHORT:
        doubt = f"are read as days, of which the fit's follow-up had up to {outcome.longest:,.0f}"
    elif 0 < outcome.longest < latest / _TOO_LONG:
        doubt = f"reach {latest:.4g}, and the fit's follow-up ended at {outcome.longest:.4g}"
    else:
        return
    warn(f"times {doubt}. Check that they have the unit of the fit's.", DataWarning)


def dataset(
    state: State, arrays: Mapping[str, Array], subjects: pd.Index, times: Any
) -> xr.Dataset:
    more = {
        "probability": {"level": state.preprocessing.need_outcome().levels},
        "survival": {"time": times},
    }
    return xr.Dataset(
        {
            name: labelled(x[: len(subjects)], None, subject=subjects, **more.get(name, {}))
            for name, x in arrays.items()
        }
    )


def sources(state: State) -> xr.DataArray:
    groups = [*(group.label for group in state.structure.groups), "features", "covariates"]
    return labelled(state.need_outcome("outcome_sources").sources, "outcome_sources", group=groups)


def pattern_names(state: State) -> list[str]:
    """What stands in for a component: the outcome, and with three or more classes each of them."""
    if state.outcome is None:
        return []
    levels = state.preprocessing.need_outcome().levels * (state.outcome.pattern.shape[1] > 1)
    return [OUTCOME, *(f"{OUTCOME}[{level}]" for level in levels)]


def pattern(state: State, name: str) -> dict[BlockName, xr.DataArray]:
    steps = state.preprocessing
    values = state.need_outcome(name).pattern[:, pattern_names(state).index(name)]
    return by_block(
        state.structure,
        lambda k: labelled(values[steps.slices[k]], name, feature=steps.features[k]),
    )


def notes(state: State) -> list[str]:
    """For a summary."""
    known = state.preprocessing.outcome is not None and state.outcome is not None
    return [f"{described(state)} cross_validate says how much that is."] if known else []


def described(state: State) -> str:
    outcome = state.preprocessing.need_outcome()
    name = "" if outcome.names[0] is None else f" {quote(outcome.names[0])}"
    kind = _KINDS.get(outcome.kind, "a survival time")
    number = f"one of {len(outcome.levels)} " * bool(outcome.levels)
    text = f"The outcome{name} is {number}{kind}"
    if state.cohort is not None:
        values = state.cohort.need_outcome()
        text += f", known for {count(int(np.isfinite(values[:, 0]).sum()), 'row')}"
    shares = sources(state).to_series().sort_values(ascending=False)
    parts = ", ".join(f"{group} {share:.0%}" for group, share in shares.items() if share >= 0.05)
    return f"{text}. What is explained of it lies in: {parts}."
