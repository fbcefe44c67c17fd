"""Plots of the subjects' scores."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from scipy.stats import gaussian_kde
from statsmodels.regression.linear_model import OLS

from pmjive.analysis.access import bounds, check_component, outside, point, scored
from pmjive.data.preprocessing.covariates import levels_of
from pmjive.data.reading.containers import as_pandas
from pmjive.data.reading.tables import holds_numbers
from pmjive.plots import style
from pmjive.results.base import Result
from pmjive.support.messages import count, quote
from pmjive.support.types import Array

_MOST_LEVELS = 20
_FAINT: dict[str, Any] = {"color": style.INK, "alpha": 0.15, "linewidth": 0.6, "zorder": 0}


def scores(
    result: Result, x: str, y: str, *, color: pd.Series | None = None, ax: Axes | None = None
) -> Axes:
    """Two components' scores against each other, optionally coloured by a Series by subject.

    Subjects for whom `color` has no value are grey.
    """
    x = check_component(result, x)
    y = check_component(result, y)
    subjects = scored(result, x, y)
    (first, across) = _scores(result, x, subjects)
    (second, up) = _scores(result, y, subjects)
    ax = style.axes(ax, 5.6, 4.4)
    _count_unscored(ax, result.scores.sizes["subject"] - len(subjects))
    if across is not None:
        ax.hlines(second, *across, **_FAINT)
        ax.vlines(first, *up, **_FAINT)
    dots = _dots(len(subjects))
    if color is None:
        ax.scatter(first, second, color=style.component_colour(result, x), **dots)
    else:
        values, _ = _variable(result, color, x, y)
        unknown = ~subjects.isin(values.index)
        ax.scatter(first[unknown], second[unknown], color="#BBBBBB", **dots)
        first = first.reindex(values.index)
        second = second.reindex(values.index)
        if _continuous(values):
            drawn = ax.scatter(first, second, c=values.astype(float), cmap="viridis", **dots)
            ax.figure.colorbar(drawn, ax=ax, label=_name(values))
        else:
            levels = _levels(values)
            handles = []
            for i, level in enumerate(levels):
                chosen = (values == level).to_numpy(dtype=bool)
                look: Any = {"color": style.LEVELS[i % 6], "marker": style.MARKERS[i % 7]}
                handles.append(ax.scatter(first[chosen], second[chosen], **look, **dots))
            style.legend(ax, handles, levels, values.name)
    ax.set_xlabel(style.text(x), color=style.component_colour(result, x))
    ax.set_ylabel(style.text(y), color=style.component_colour(result, y))
    return ax


def scores_by_group(
    result: Result, component: str, groups: pd.Series, *, ax: Axes | None = None
) -> Axes:
    """Rainclouds of a component's scores: a density, a box and the subjects, for each level."""
    component = check_component(result, component)
    values, unscored = _variable(result, groups, component)
    estimates, ends = _scores(result, component, values.index)
    levels = _levels(values)
    colour = style.component_colour(result, component)
    ax = style.axes(ax, 5.6, 1.2 + 0.8 * len(levels))
    _count_unscored(ax, unscored)
    rng = np.random.default_rng(0)
    labels = []
    for row, level in enumerate(levels):
        chosen = (values == level).to_numpy(dtype=bool)
        x = estimates.to_numpy()[chosen]
        if len(x) > 2 and np.ptp(x) > 0:
            grid = np.linspace(x.min(), x.max(), 100)
            density = gaussian_kde(x)(grid)
            top = row - 0.08 - 0.4 * density / density.max()
            ax.fill_between(grid, row - 0.08, top, color=colour, alpha=0.5, linewidth=0)
        low, middle, high = np.percentile(x, [25, 50, 75])
        ax.barh(row, high - low, 0.1, low, color="white", edgecolor=style.INK, linewidth=0.8)
        ax.vlines(middle, row - 0.05, row + 0.05, color=style.INK)
        rain = row + rng.uniform(0.12, 0.38, len(x))
        if ends is not None:
            ax.hlines(rain, *ends[:, chosen], **_FAINT)
        ax.scatter(x, rain, color=colour, **_dots(4 * len(estimates)))
        labels.append(f"{level} ({len(x):,})")
    style.label_rows(ax, labels)
    ax.use_sticky_edges = False
    ax.set(xlabel=f"{style.text(component)} score", ylabel=_name(values))
    return ax


def scores_against(
    result: Result, component: str, variable: pd.Series, *, ax: Axes | None = None
) -> Axes:
    """A continuous variable against a component's scores, with the regression line's 95% band."""
    component = check_component(result, component)
    values, unscored = _variable(result, variable, component)
    estimates, ends = _scores(result, component, values.index)
    if not holds_numbers(values) or values.nunique() < 2 or len(values) < 3:
        raise ValueError(
            f"{quote(values.name)} needs numbers that vary, for 3 or more subjects; for levels, "
            "use scores_by_group."
        )
    x = estimates.to_numpy()
    y = values.to_numpy(dtype=float)
    line = OLS(y, np.vander(x, 2)).fit()
    grid = np.linspace(x.min(), x.max(), 50)
    predicted = line.get_prediction(np.vander(grid, 2))
    ax = style.axes(ax, 5, 4)
    _count_unscored(ax, unscored)
    if ends is not None:
        ax.hlines(y, *ends, **_FAINT)
    ax.scatter(x, y, color=style.component_colour(result, component), **_dots(len(x)))
    ax.fill_between(grid, *predicted.conf_int().T, color=style.INK, alpha=0.2, linewidth=0)
    ax.plot(grid, predicted.predicted_mean, color=style.INK)
    ax.set(xlabel=f"{style.text(component)} score", ylabel=_name(values))
    ax.set_title(f"t = {line.tvalues[0]:.1f}, R² = {line.rsquared:.2f}", loc="right", size="medium")
    return ax


def _scores(result: Result, component: str, subjects: pd.Index) -> tuple[pd.Series, Array | Any]:
    array = result.scores.sel(component=component)
    array = array.isel(subject=array.indexes["subject"].get_indexer(subjects))
    return point(array).to_series(), bounds(array)


def _variable(result: Result, variable: Any, *components: str) -> tuple[pd.Series, int]:
    """Its values for the subjects who have these scores, and how many others it covers."""
    series = as_pandas(variable)
    if not isinstance(series, pd.Series):
        raise TypeError(
            f"Give one variable as a Series indexed by subject; got {type(variable).__name__}."
        )
    values = outside(result, variable).iloc[:, 0].dropna().rename(series.name)
    known = values.index.isin(scored(result, *components))
    return values[known], int((~known).sum())


def _count_unscored(ax: Axes, number: int) -> None:
    if number:
        text = f"{count(number, 'subject')} without data left out"
        ax.set_title(text, loc="left", size="small", color="#666666")


def _continuous(values: pd.Series) -> bool:
    return holds_numbers(values) and values.nunique() > 6


def _levels(values: pd.Series) -> tuple[Any, ...]:
    levels = levels_of(values)
    if not 0 < len(levels) <= _MOST_LEVELS:
        raise ValueError(
            f"{quote(values.name)} has {len(levels)} levels, and 1 to {_MOST_LEVELS} can be drawn. "
            "Merge some, or for a continuous variable use scores_against."
        )
    return levels


def _name(values: pd.Series) -> str:
    return "" if values.name is None else style.text(values.name)


def _dots(n: int) -> dict[str, Any]:
    size = float(np.clip(5000 / n, 3, 24))
    return {"s": size, "alpha": 0.8, "linewidths": 0, "rasterized": n > 5000}
