"""The outcome, its posterior and its likelihood's parameters, under the file's own names."""

from dataclasses import replace
from typing import Any

import numpy as np

from pmjive.data.outcomes import Outcome
from pmjive.estimates.state import State
from pmjive.model.names import SUBJECT
from pmjive.model.outcomes import Hazard, Normal, Ordered, Softmax
from pmjive.posterior.outcome import OutcomeDraws, OutcomePosterior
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
_DRAWS = {
    "coefficients": ("draw regressor column", "coefficients"),
    "features": ("draw feature column", "features"),
}
_LIKELIHOODS: dict[type, dict[str, tuple[str, str]]] = {
    Normal: {"centre": ("", "centre"), "unit": ("", "unit"), "noise_variance": ("", "noise")},
    Ordered: {"cutpoints": ("cutpoint", "cutpoints")},
    Softmax: {"log_shares": ("column", "base")},
    Hazard: {"interval_start": ("interval", "knots"), "hazard": ("interval", "rates")},
}


def pack(variables: Parts, metadata: Parts, state: State) -> None:
    posterior = state.outcome
    if posterior is None:
        return
    plain = vars(state.preprocessing.need_outcome())
    metadata["outcome"] = {name: codec.encode(x) for name, x in plain.items()}
    own = _LIKELIHOODS[type(posterior.likelihood)]
    for holder, layout in ((posterior, _POSTERIOR), (posterior.likelihood, own)):
        for name, (dims, field) in layout.items():
            variables[f"outcome_{name}"] = _axes(dims), getattr(holder, field)
    if posterior.draws is not None:
        for name, (dims, field) in _DRAWS.items():
            variables[f"outcome_drawn_{name}"] = _axes(dims), getattr(posterior.draws, field)
        for name, (dims, field) in own.items():
            values = [getattr(likelihood, field) for likelihood in posterior.draws.likelihoods]
            variables[f"outcome_drawn_{name}"] = _axes(f"draw {dims}"), np.array(values)
    if "design" in variables:
        variables["outcome"] = (SUBJECT, "value_and_event"), state.need_cohort("save").outcome


def unpack(state: State, arrays: Parts, metadata: Parts) -> State:
    if "outcome" not in metadata:
        return state

    def fields(prefix: str, layout: dict[str, tuple[str, str]]) -> Parts:
        keys = {prefix + name: field for name, (_, field) in layout.items()}
        return {field: np.asarray(arrays[key]) for key, field in keys.items() if key in arrays}

    (kind,) = (kind for kind, layout in _LIKELIHOODS.items() if fields("outcome_", layout))
    draws = None
    by_draw = fields("outcome_drawn_", _LIKELIHOODS[kind])
    if by_draw:
        rows = zip(*by_draw.values(), strict=True)
        likelihoods = tuple(kind(**dict(zip(by_draw, row, strict=True))) for row in rows)
        draws = OutcomeDraws(**fields("outcome_drawn_", _DRAWS), likelihoods=likelihoods)
    likelihood = kind(**fields("outcome_", _LIKELIHOODS[kind]))
    outcome = Outcome(**{name: codec.decode(x) for name, x in metadata["outcome"].items()})
    return replace(
        state,
        preprocessing=replace(state.preprocessing, outcome=outcome),
        cohort=state.cohort and replace(state.cohort, outcome=arrays["outcome"]),
        outcome=OutcomePosterior(likelihood, **fields("outcome_", _POSTERIOR), draws=draws),
    )


def _axes(dims: str) -> list[str]:
    return [f"outcome_{dim}_axis" for dim in dims.split()]
