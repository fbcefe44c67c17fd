"""What the page says of the predictors. It speaks of association, since the design is unknown."""

from typing import Any

import numpy as np
from scipy import stats

from pmjive.analysis.replication.report import LEVEL
from pmjive.results import effects
from pmjive.results.base import Result
from pmjive.support.types import Array

_SENTENCES = 12


def section(fit: Result) -> dict[str, Any] | None:
    state = fit._state
    if state.effects is None:
        return None
    if not state.structure.rank:
        return {"text": "The fit has no component for the predictors to go with.", "lines": []}
    q = _rates(fit)
    names = _in_words(fit)
    lines = []
    for t, g in sorted(np.argwhere(q < LEVEL).tolist(), key=lambda pair: q[tuple(pair)]):
        lines.append(_association(fit, names[t], t, g, q[t, g]))
    if len(lines) > _SENTENCES:
        lines[_SENTENCES:] = [f"{len(lines) - _SENTENCES} weaker associations are not shown."]
    for t in np.flatnonzero((q >= LEVEL).all(axis=1)).tolist():
        what = "how any component changes" if _is_rate(fit, t) else f"any component{_when(fit)}"
        lines.append(f"{names[t]} was not shown to be associated with {what}.")
    return {"text": effects.explained(state), "lines": lines}


def finding(fit: Result) -> list[str]:
    """For the top of the page."""
    state = fit._state
    if state.effects is None or not state.structure.rank:
        return []
    predictors = [each.name for each in state.preprocessing.predictors for _ in each.terms]
    by_term = (_rates(fit) < LEVEL).any(axis=1)
    passed = np.asarray(by_term.reshape(-1, len(predictors)).any(axis=0))
    names = dict.fromkeys(str(name) for name, flag in zip(predictors, passed, strict=True) if flag)
    if not names:
        return ["No predictor was shown to be associated with the components."]
    return [f"The components are associated with {', '.join(names)}."]


def _rates(fit: Result) -> Array:
    """(term, group): the false-discovery rates of all group tests."""
    p = fit.effects["group_p_value"].values
    return np.asarray(stats.false_discovery_control(p, axis=None)).reshape(p.shape)


def _is_rate(fit: Result, t: int) -> bool:
    n_rates = len(fit._state.preprocessing.design.rates)
    return bool(n_rates and t >= n_rates)


def _when(fit: Result) -> str:
    """Of a main effect."""
    return " at baseline" if len(fit._state.preprocessing.design.rates) else ""


def _in_words(fit: Result) -> list[str]:
    """For each term. A rate has the words of its main effect."""
    steps = fit._state.preprocessing
    names = []
    for each in steps.predictors:
        names += [f"Having {each.name} {x} rather than {each.levels[0]}" for x in each.levels[1:]]
        if not each.levels:
            names.append(
                f"One {'more unit' if each.date_format is None else 'more day'} of {each.name}"
            )
    return names * (2 if len(steps.design.rates) else 1)


def _association(fit: Result, name: str, t: int, g: int, q: float) -> str:
    state = fit._state
    group = state.structure.groups[g]
    of_group = fit.effects.isel(term=t, component=group.columns)
    clearest = of_group.isel(component=int(np.argmin(of_group["p_value"].values)))
    estimate = float(clearest["estimate"])
    degrees = state.need_effects("effects").degrees[group.start]
    reach = stats.t.isf(0.025, degrees) * float(clearest["sd"])
    size = f"{abs(estimate):.2g} standard deviations"
    interval = f"95% interval {abs(estimate) - reach:.2g} to {abs(estimate) + reach:.2g}"
    component = clearest["component"].item()
    if _is_rate(fit, t):
        unit = "day" if state.preprocessing.need_study().in_days else "unit of time"
        what = (
            f"a {'rise' if estimate > 0 else 'fall'} in {component} of {size} more in each {unit}"
        )
    else:
        what = f"a {component} that is {size} {'higher' if estimate > 0 else 'lower'}{_when(fit)}"
    rate = "q < 0.001" if q < 0.001 else f"q = {q:.2g}"
    of_several = f" for the {group.rank} {group.label} components together" * (group.rank > 1)
    return f"{name} is associated with {what} ({interval}; {rate}{of_several})."
