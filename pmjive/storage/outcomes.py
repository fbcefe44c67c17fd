"""The outcome, its posterior and its likelihood's parameters, under the file's own names."""

from dataclasses import replace
from typing import Any

import xarray as xr

from pmjive.data.outcomes import Outcome
from pmjive.estimates.state import State
from pmjive.model.names import SUBJECT
from pmjive.model.outcomes import Hazard, Normal, Ordered, Softmax
from pmjive.posterior.outcome import OutcomePosterior
from pmjive.storage import label_codec as codec

Parts = dict[str, Any]

#: For each name in the file, after "outcome_": its dimensions, and the field that it holds.
_POSTERIOR = {
    "coefficient_mean": ("regressor column", "mean"),
    "coefficient_covariance": ("column regressor other_regressor", "covariance"),
    "feature_mean": ("feature column", "features"),
    "feature_variance": ("column", "feature_variance"),
    "feature_direct": ("feature column", "direct"),
    "least_unknown_variance": ("column", "floor"),
    "prior_variance": ("coefficient", "prior"),
    "likelihood_power": ("", "power"),
    "sources": ("source", "sources"),
    "pattern": ("feature contrast", "pattern"),
    "feature_spread": ("feature", "spread"),
}
LIKELIHOODS: dict[type, dict[str, tuple[str, str]]] = {
    Normal: {"centre": ("", "centre"), "unit": ("", "unit"), "noise_variance": ("", "noise")},
    Ordered: {"cutpoints": ("cutpoint", "cutpoints")},
    Softmax: {"log_shares": ("column", "base")},
    Hazard: {"interval_start": ("interval", "knots"), "hazard": ("interval", "rates")},
}


def pack(variables: Parts, metadata: Parts, state: State) -> None:
    if (found := state.outcome) is None:
        return
    plain = vars(state.preprocessing.need_outcome())
    metadata["outcome"] = {name: codec.encode(x) for name, x in plain.items()}
    for part, names in (
        (found, _POSTERIOR),
        (found.likelihood, LIKELIHOODS[type(found.likelihood)]),
    ):
        for name, (dims, field) in names.items():
            variables[f"outcome_{name}"] = (
                [f"outcome_{x}_axis" for x in dims.split()],
                getattr(part, field),
            )
    if "design" in variables:
        variables["outcome"] = (SUBJECT, "value_and_event"), state.need_cohort("save").outcome


def unpack(state: State, dataset: xr.Dataset, metadata: Parts) -> State:
    if "outcome" not in metadata:
        return state

    def fields(names: dict[str, tuple[str, str]]) -> Parts:
        keys = {f"outcome_{name}": field for name, (_, field) in names.items()}
        return {field: dataset[key].values for key, field in keys.items() if key in dataset}

    (likelihood,) = (kind(**x) for kind, names in LIKELIHOODS.items() if (x := fields(names)))
    outcome = Outcome(**{name: codec.decode(x) for name, x in metadata["outcome"].items()})
    return replace(
        state,
        preprocessing=replace(state.preprocessing, outcome=outcome),
        cohort=state.cohort and replace(state.cohort, outcome=dataset["outcome"].values),
        outcome=OutcomePosterior(likelihood, **fields(_POSTERIOR)),
    )
