"""What a result adds when the model has an outcome."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmjive.data.reading import survival
from pmjive.estimates.labels import by_block, labelled
from pmjive.estimates.state import State
from pmjive.support.messages import count, listing, quote
from pmjive.support.types import Array, BlockName

OUTCOME = "outcome"
_KINDS = {"number": "a number", "classes": "classes", "ordered": "ordered classes"}


def checked_times(state: State, times: Any) -> tuple[pd.Index | None, Array | None]:
    """As they were given, and as numbers."""
    if times is None:
        return None, None
    if state.preprocessing.need_outcome().kind != "survival":
        raise ValueError("times are for a survival outcome; leave them out.")
    given = pd.Series(times if pd.api.types.is_list_like(times) else [times]).reset_index(drop=True)
    if given.empty or given.hasnans:
        raise ValueError(f"times must be one or more times; got {listing(given)}.")
    return pd.Index(given), survival.times(given)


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
    steps, values = (
        state.preprocessing,
        state.need_outcome(name).pattern[:, pattern_names(state).index(name)],
    )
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
