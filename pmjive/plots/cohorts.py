"""Plots of a study with people or sites."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from pmjive.analysis.access import check_component, check_result, point, scored
from pmjive.components.structure import block_position
from pmjive.plots import style
from pmjive.results import cohorts
from pmjive.results.base import Result
from pmjive.support.messages import as_labels, check_positive, listing, quote
from pmjive.support.types import Array

_LEVELS = {
    "person": ("#332288", "stable in a person"),
    "change": ("#44AA99", "change over time"),
    "visit": (style.NOISE, "one visit"),
}
_GRID = 13
_ROWS = 40


def trajectories(
    result: Result,
    what: Any,
    *,
    people: Collection[Any] | None = None,
    horizon: float | None = None,
    ax: Axes | None = None,
) -> Axes:
    """People's visits, and after each one's last a forecast with its 90% band.

    Parameters
    ----------
    result : Fit or Posterior
        Of a model with `person` and `time`.
    what : str or tuple
        A component, or ``(block, feature)``.
    people : list, optional
        By default three, from the lowest to the highest on average. Others are drawn faintly.
    horizon : float, optional
        How far to forecast, in the unit of the times or in days. By default half of the median
        follow-up.
    ax : Axes, optional
    """
    check_result(result)
    result._need_argument("trajectories", "time")
    state = result._state
    cohort = result._state.need_cohort("trajectories")
    visits = cohort.need_visits()
    study = state.preprocessing.need_study()
    k, column, values = _series(result, what)
    horizon = study.follow_up[2] / 2 if horizon is None else check_positive("horizon", horizon)
    table = pd.DataFrame({"person": visits.person, "time": visits.time, "y": values})
    by_person = table.dropna().sort_values("time").groupby("person")
    chosen = _chosen(by_person["y"], visits.people, people)

    def shown(time: Any) -> Any:
        dated = study.time_format not in ("number", "duration")
        return pd.to_datetime(np.asarray(time), unit="D") if dated else time

    ax = style.axes(ax, 6.8, 4.2)
    handles = []
    for _, rows in list(by_person)[:: len(by_person) // 60 + 1]:
        ax.plot(shown(rows["time"]), rows["y"], color="#BBBBBB", linewidth=0.5, alpha=0.6)
    for i, person in enumerate(chosen):
        rows = by_person.get_group(person)
        colour = style.LEVELS[i % len(style.LEVELS)]
        grid = rows["time"].max() + np.linspace(0, horizon, _GRID)
        own = cohort.taken(np.flatnonzero(visits.person == person))
        mean, sd = cohorts.at_times(state, own, grid, k)[:, 0, :, column]
        look: Any = {"color": colour, "marker": style.MARKERS[i % 7], "markersize": 4}
        handles += ax.plot(shown(rows["time"]), rows["y"], **look)
        ax.plot(shown(grid), mean, color=colour, linestyle="--")
        ax.fill_between(
            shown(grid), mean - 1.645 * sd, mean + 1.645 * sd, color=colour, alpha=0.18, linewidth=0
        )
    band = Patch(color=style.INK, alpha=0.18, linewidth=0)
    style.legend(ax, [*handles, band], [*visits.people[chosen], "forecast, 90%"], "person")
    label = f"{style.text(what)} score" if k is None else style.text(what[1])
    ax.set(xlabel="days" if study.time_format == "duration" else "time", ylabel=label)
    if study.time_format not in ("number", "duration"):
        ax.tick_params("x", labelrotation=30)
    return ax


def variance_by_level(result: Result, *, ax: Axes | None = None) -> Axes:
    """Each component's shares of variance: stable in a person, change over time, and one visit's.

    Of more than 40 components, the 40 that explain most are drawn.
    """
    check_result(result)
    sizes = point(result.variance_explained).sum("block").values
    shares = result.variance_by_level[np.sort(np.argsort(-sizes)[:_ROWS])]
    ax = style.axes(ax, 6.4, 1.3 + 0.24 * len(shares))
    left = np.zeros(len(shares))
    for level, (colour, _) in _LEVELS.items():
        width = shares.sel(level=level).values
        ax.barh(range(len(shares)), width, 0.8, left, color=colour)
        left = left + width
    names = shares["component"].values.tolist()
    style.label_rows(ax, names)
    for label, name in zip(ax.get_yticklabels(), names, strict=True):
        label.set_color(style.component_colour(result, name))
    style.legend(
        ax, [Patch(color=x) for x, _ in _LEVELS.values()], [x for _, x in _LEVELS.values()]
    )
    ax.set(xlim=(0, 1), xlabel="share of the component's variance")
    return ax


def scores_by_site(result: Result, component: str, *, ax: Axes | None = None) -> Axes:
    """A component's scores at each site, the largest site first, with the site's mean.

    The model takes the sites' effects out, so the means should lie near 0. A site that spreads
    more than the others has other people, or its measurements have another scale.
    """
    component = check_component(result, component)
    result._need_argument("scores_by_site", "site")
    cohort = result._state.need_cohort("scores_by_site")
    known = cohort.subjects.isin(scored(result, component))
    visits = cohort.need_visits()
    values = point(result.scores.sel(component=component)).values[known]
    site = visits.site[known]
    sizes = pd.Series(site).value_counts()
    row = sizes.index.get_indexer(pd.Index(site))
    ax = style.axes(ax, 6, 1.2 + 0.24 * len(sizes))
    ax.axvline(0, color="#BBBBBB", linewidth=0.8, zorder=0)
    rain = row + np.random.default_rng(0).uniform(-0.3, 0.3, len(row))
    colour = style.component_colour(result, component)
    ax.scatter(values, rain, 7, color=colour, alpha=0.5, linewidths=0, rasterized=len(row) > 5000)
    ax.scatter(np.bincount(row, values) / sizes, range(len(sizes)), 90, color=style.INK, marker="|")
    style.label_rows(
        ax, [f"{style.text(visits.sites[s], 22)} ({n:,})" for s, n in sizes.items()], 40
    )
    ax.set(xlabel=f"{style.text(component)} score")
    return ax


def _series(result: Result, what: Any) -> tuple[int | None, int, Array]:
    """The block, or None for the scores; the column; and its values by row, NaN without data."""
    state = result._state
    cohort = result._state.need_cohort("trajectories")
    if not isinstance(what, tuple):
        column = state.structure.components.index(check_component(result, what))
        known = state.informed("trajectories")[:, column]
        return None, column, np.where(known, point(result.scores).values[:, column], np.nan)
    k = block_position(what[0], result.blocks, "what")
    if len(what) != 2 or what[1] not in (features := cohort.features[k]):
        raise ValueError(
            f"what must be a component or (block, feature); got {what!r}. Block {quote(what[0])} "
            f"has {listing(cohort.features[k])}."
        )
    column = list(features).index(what[1])
    return k, column, cohort.whole().values[:, cohort.slices[k]][:, column]


def _chosen(values: Any, labels: pd.Index, people: Any) -> Array:
    """By default those at the 10th, 50th and 90th percentile, among the better followed half."""
    means = values.mean()
    sizes = values.size()
    if people is None:
        order = means[sizes >= sizes.median()].sort_values().index.to_numpy()
        return pd.unique(order[(np.array([0.1, 0.5, 0.9]) * len(order)).astype(int)])
    wanted = as_labels(people)
    positions = labels.get_indexer(pd.Index(wanted, tupleize_cols=False))
    absent = ~np.isin(positions, means.index)
    if absent.any():
        lacking = [x for x, flag in zip(wanted, absent, strict=True) if flag]
        raise ValueError(
            f"people has {listing(lacking)}, with no such values; the fit has {listing(labels)}."
        )
    return positions
