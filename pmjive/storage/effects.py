"""The subjects' predictors and their effects, under the file's names."""

from dataclasses import replace
from typing import Any

from pmjive.estimates.state import State
from pmjive.model.names import COMPONENT, FEATURE, PREDICTOR_TERM, SUBJECT
from pmjive.posterior.effects import Effects

Parts = dict[str, Any]

_COVARIANCE = PREDICTOR_TERM, COMPONENT, "other_component"
#: For each name in the file: its dimensions, and the field that it holds.
_EFFECTS = {
    "effect_estimate": ((PREDICTOR_TERM, COMPONENT), "estimate"),
    "effect_covariance": (_COVARIANCE, "covariance"),
    "effect_null_covariance": (_COVARIANCE, "null_covariance"),
    "effect_degrees": ((COMPONENT,), "degrees"),
    "feature_effect_estimate": ((PREDICTOR_TERM, FEATURE), "on_features"),
    "feature_effect_variance": ((PREDICTOR_TERM, FEATURE), "feature_variance"),
    "predictor_covariance": ((PREDICTOR_TERM, "other_predictor_term"), "term_covariance"),
    "effect_correlation": ((PREDICTOR_TERM, "other_predictor_term"), "error_correlation"),
}


def pack(variables: Parts, state: State) -> None:
    if state.effects is None:
        return
    for name, (dims, field) in _EFFECTS.items():
        variables[name] = dims, getattr(state.effects, field)
    if "design" in variables:
        variables["predictors"] = (
            (SUBJECT, "predictor_column"),
            state.need_cohort("save").predictors,
        )


def unpack(state: State, arrays: Parts) -> State:
    if not state.preprocessing.predictors:
        return state
    effects = Effects(**{field: arrays[name] for name, (_, field) in _EFFECTS.items()})
    cohort = state.cohort and replace(state.cohort, predictors=arrays["predictors"])
    return replace(state, effects=effects, cohort=cohort)
