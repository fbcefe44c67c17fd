"""The limits of measurement: what a fit remembers of them, and the subjects' own."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from pmjive.data.preprocessing.limits import UsualLimits
from pmjive.data.subjects.limits import Limits
from pmjive.estimates.state import State
from pmjive.model.names import SUBJECT

Parts = dict[str, Any]
_SIDES = ("lower", "upper")


def pack(variables: Parts, metadata: Parts, state: State, feature_dim: str) -> None:
    """Limits that differ between subjects are kept with the measurements, and only with those."""
    usual = state.preprocessing.limits
    if usual is None:
        return
    metadata["censored"] = state.preprocessing.censored
    for side, varied in zip(_SIDES, usual.varied, strict=True):
        variables[f"{side}_limit"] = feature_dim, getattr(usual.widest, side)[0]
        variables[f"{side}_limit_varied"] = feature_dim, varied
        if "design" in variables and state.cohort is not None:
            own = getattr(state.cohort.limits, side)
            if len(own) > 1:
                variables[f"subject_{side}_limit"] = (SUBJECT, feature_dim), own


def unpack(state: State, dataset: xr.Dataset, metadata: Parts) -> State:
    if "censored" not in metadata:
        return state
    widest = {side: dataset[f"{side}_limit"].values[None] for side in _SIDES}
    varied = np.array([dataset[f"{side}_limit_varied"].values for side in _SIDES])
    usual = UsualLimits(Limits(**widest), varied)
    steps = replace(state.preprocessing, limits=usual, censored=tuple(metadata["censored"]))
    own = {side: np.asarray(dataset.get(f"subject_{side}_limit", widest[side])) for side in _SIDES}
    cohort = state.cohort and replace(state.cohort, limits=Limits(**own))
    return replace(state, preprocessing=steps, cohort=cohort)
