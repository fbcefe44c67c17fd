"""Plots of a model with predictors. Their intervals and bands are of 95%."""

from collections.abc import Collection
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from scipy import stats

from pmjive.analysis.access import check_component, check_result
from pmjive.components.structure import block_position
from pmjive.data.preprocessing.design import Role
from pmjive.estimates import trajectories
from pmjive.plots import style
from pmjive.results.base import Result
from pmjive.support.messages import as_labels, listing, quote

_ROWS = 24


def effects(
    result: Result,
    *,
    terms: Collection[str] | None = None,
    components: Collection[str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """A forest plot of the predictors' effects on the scores, with 95% intervals.

    So that all terms fit on one axis, a number's effect is drawn for one standard deviation of it,
    and a rate's for one of the time. The labels give those amounts.

    Parameters
    ----------
    result : Fit or Posterior
    terms : list of str, optional
        All by default.
    components : list of str, optional
        By default all; or where those are too many, each term's with the least p-values.
    ax : Axes, optional
    """
    check_result(result)
    table = result.effects
    state = result._state
    known = table["term"].values.tolist()
    terms = known if terms is None else as_labels(terms)
    unknown = [term for term in terms if term not in known]
    if unknown or not terms:
        raise ValueError(f"terms must be some of {listing(known, 30)}; got {listing(unknown)}.")
    if components is not None:
        table = table.sel(component=[check_component(result, x) for x in as_labels(components)])
    n_components = table.sizes["component"]
    if not n_components:
        raise ValueError("There is no component to draw an effect on; see feature_effects.")
    most = n_components if components is not None else max(_ROWS // len(terms), 2)
    units = dict(zip(known, state.preprocessing.design.units(Role.PREDICTOR), strict=True))
    degrees = dict(
        zip(state.structure.components, state.need_effects("effects").degrees, strict=True)
    )

    n_rows = len(terms) * (min(most, n_components) + 1)
    ax = style.axes(ax, 6.4, 1.1 + 0.22 * n_rows)
    ax.axvline(0, color="#BBBBBB", linewidth=0.8, zorder=0)
    labels: list[str] = []
    headings = []
    for term in terms:
        unit = units[term]
        headings.append(len(labels))
        labels.append(term if unit == 1 else f"{term}, per {unit:.3g}")
        of_term = table.sel(term=term)
        for c in np.sort(np.argsort(of_term["p_value"].values, kind="stable")[:most]):
            name = str(of_term["component"].values[c])
            estimate, sd = (float(of_term[x][c]) * unit for x in ("estimate", "sd"))
            reach = stats.t.isf(0.025, degrees[name]) * sd
            colour = style.component_colour(result, name)
            face = colour if abs(estimate) > reach else "white"
            ax.errorbar(estimate, len(labels), xerr=reach, fmt="o", color=colour, mfc=face, ms=5)
            labels.append(name)
    style.label_rows(ax, labels, 36)
    ax.tick_params("y", length=0)
    for row in headings:
        ax.get_yticklabels()[row].set_fontweight("bold")
    ax.set(xlabel="difference in score, in sds")
    if most < n_components:
        ax.set_title(f"the {most} clearest of {n_components} components", fontsize="small")
    return ax


def group_trajectories(
    result: Result, what: Any, predictor: Any = None, *, ax: Axes | None = None
) -> Axes:
    """The mean course of each of a predictor's levels, with all else at its average.

    Each line is everyone's trend plus the level's difference from it. A band is that difference's
    95% interval, and leaves out the uncertainty of the trend, which all lines have in common.

    Parameters
    ----------
    result : Fit or Posterior
        Of a model with `predictors`, `person` and `time`.
    what : str or tuple
        A component, or ``(block, feature)``. A feature that is not Gaussian is drawn on the scale
        of its linear predictor.
    predictor : str, optional
        By default the first. A number is drawn at one standard deviation either side of its mean.
    ax : Axes, optional
    """
    check_result(result)
    state = result._state
    state.need_effects("group_trajectories")
    result._need_argument("group_trajectories", "time")
    steps = state.preprocessing
    if not len(steps.design.rates):
        raise ValueError("group_trajectories needs people who were seen at two times or more.")
    names = [each.name for each in steps.predictors]
    predictor = names[0] if predictor is None else predictor
    if predictor not in names:
        raise ValueError(f"predictor must be one of {listing(names)}; got {quote(predictor)}.")
    if isinstance(what, tuple):
        k = block_position(what[0], result.blocks, "what")
        if len(what) != 2 or what[1] not in steps.features[k]:
            raise ValueError(
                f"what must be a component or (block, feature); got {what!r}. Block "
                f"{quote(what[0])} has the fitted features {listing(steps.features[k])}."
            )
        target = trajectories.of_feature(state, k, list(steps.features[k]).index(what[1]))
        label = style.text(what[1]) + " (linear predictor)" * (k in steps.codings)
    else:
        component = state.structure.components.index(check_component(result, what))
        target = trajectories.of_component(state, component)
        label = f"{style.text(what)} score, with everyone's trend"
    times, courses = trajectories.by_level(state, names.index(predictor), target)

    ax = style.axes(ax, 6.8, 4.0)
    handles = []
    for i, (mean, sd) in enumerate(courses.values()):
        colour = style.LEVELS[i % len(style.LEVELS)]
        handles += ax.plot(times, mean, color=colour, linestyle=("-", "--", ":")[i // 6 % 3])
        ax.fill_between(times, mean - 1.96 * sd, mean + 1.96 * sd, color=colour, alpha=0.2, lw=0)
    band = Patch(color=style.INK, alpha=0.2, linewidth=0)
    style.legend(ax, [*handles, band], [*courses, "95%"], predictor)
    unit = "days" if steps.need_study().in_days else "time"
    ax.set(xlabel=f"{unit} since baseline", ylabel=label)
    return ax
