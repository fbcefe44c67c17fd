"""The mean course over time of a component or a feature, for each level of a predictor."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pmjive.data.preprocessing.covariates import term_columns
from pmjive.data.preprocessing.design import Role
from pmjive.estimates.state import State
from pmjive.support.types import Array, Moments

_GRID = 25
# A course ends where this share of the people have had their last visit; later it is a guess.
_FOLLOWED = 0.9


class Course(NamedTuple):
    """A component's or a feature's coefficients on the design's standardised terms."""

    level: float  # at the average row
    trend: Array
    effects: Array
    effects_sd: Array


def of_component(state: State, c: int) -> Course:
    """Its trend is the features' trend, regressed on the loadings."""
    effects = state.need_effects("group_trajectories")
    parameters = state.parameters.flat()
    sd = np.sqrt(parameters.noise.mean(axis=0))[:, None]
    # A direction with under a hundredth of the largest's loadings has vanished, and has no trend.
    trend = np.linalg.lstsq(parameters.loadings.mean(axis=0) / sd, _trends(state) / sd, 0.01)[0]
    return Course(0.0, trend[c], effects.estimate[:, c], np.sqrt(effects.covariance[:, c, c]))


def of_feature(state: State, k: int, j: int) -> Course:
    """In the user's units, for the fitted feature `j` of block `k`."""
    effects = state.need_effects("group_trajectories")
    steps = state.preprocessing
    position = steps.slices[k].start + j
    scale = steps.scale[steps.kept][position]
    average_row = state.need_cohort("group_trajectories").design.mean(axis=0)
    level = average_row @ steps.coefficients[:, steps.kept][:, position]
    level += scale * state.parameters.flat().mean[:, position].mean()
    return Course(
        level=float(level),
        trend=scale * _trends(state)[position],
        effects=scale * effects.on_features[:, position],
        effects_sd=scale * np.sqrt(effects.feature_variance[:, position]),
    )


def by_level(state: State, which: int, course: Course) -> tuple[Array, dict[Any, Moments]]:
    """The times since baseline; and by level, the mean and the sd of its difference from all."""
    steps = state.preprocessing
    study = steps.need_study()
    visits = state.need_cohort("group_trajectories").need_visits()
    since_baseline = study.since_baseline(visits)
    last = np.full(len(visits.people), -np.inf)
    np.maximum.at(last, visits.person, since_baseline)
    end = np.quantile(last, _FOLLOWED)
    times = np.linspace(0, end if end > 0 else last.max(), _GRID)

    first_rows = np.unique(visits.person, return_index=True)[1]
    people = visits.as_people(first_rows, visits.person[first_rows], visits.people)
    origin = people.start if study.baseline is None else 0 * people.start + study.baseline
    trends = [study.trends_at(replace(people, time=origin + t, start=origin)) for t in times]
    everyone = course.level + np.mean(trends, axis=1) @ course.trend

    correlation = state.need_effects("group_trajectories").error_correlation
    covariance = correlation * np.outer(course.effects_sd, course.effects_sd)
    courses = {}
    for label, values in _levels(state, which).items():
        terms = np.hstack([np.tile(values, (_GRID, 1)), np.outer(times, values)])
        terms /= steps.design.units(Role.PREDICTOR)
        sd = np.sqrt(np.vecdot(terms @ covariance, terms))
        courses[label] = everyone + terms @ course.effects, sd
    return times, courses


def _trends(state: State) -> Array:
    """(feature, term), on the preprocessed scale."""
    positions = state.preprocessing.design.positions(Role.TREND)
    blocks = [block.averaged().mean[:, positions] for block in state.posterior.blocks]
    return np.vstack(blocks) * state.unit[:, None]


def _levels(state: State, which: int) -> dict[Any, Array]:
    """Values of all main effects' terms, in which the other predictors are at their means."""
    encoding = state.preprocessing.predictors
    predictor = encoding[which]
    columns = term_columns(encoding)
    places = np.eye(columns[-1].stop)[columns[which], 1:]
    if predictor.levels:
        indicators = np.eye(len(predictor.levels)) - predictor.shares
        return dict(zip(predictor.levels, indicators[:, 1:] @ places, strict=True))
    moves = {"1 sd below": -predictor.spread, "1 sd above": predictor.spread}
    return {label: move * places[0] for label, move in moves.items()}
