"""Plots of an outcome. All but its sources show predictions for subjects who were held out."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter
from sklearn import metrics
from statsmodels.stats.proportion import proportion_confint

from pmjive.analysis.access import check_result
from pmjive.analysis.replication.outcome import kaplan_meier
from pmjive.analysis.replication.report import CrossValidation
from pmjive.plots import style
from pmjive.results.base import Result
from pmjive.support.messages import check_integer
from pmjive.support.types import Array

_GUIDE: dict[str, Any] = {"color": "#999999", "linewidth": 0.8, "linestyle": ":", "zorder": 0}
_FOR = {"number": "predicted", "classes": "roc", "ordered": "roc", "survival": "survival"}


def calibration(report: CrossValidation, *, bins: int = 5, ax: Axes | None = None) -> Axes:
    """Predicted against observed shares, in bins of equal size, with 90% intervals.

    Of two classes it shows the second, and of more each one. For survival it shows the chance of no
    event by the middle of the follow-up, against Kaplan and Meier's estimate, without intervals.
    """
    values, predictions = _held_out(report, "calibration", "classes", "ordered", "survival")
    bins = check_integer("bins", bins, 2)
    ax = style.axes(ax, 5.6, 4.2)
    handles = []
    if "survival" in predictions:
        middle = predictions["survival"].isel(time=predictions.sizes["time"] // 2)
        curves = {f"no event by {float(middle['time']):.3g}": middle.values}
        time = middle["time"].values
    else:
        curves = _classes(predictions)
    for i, (label, chance) in enumerate(curves.items()):
        parts = np.array_split(np.argsort(chance), min(bins, len(chance)))
        x = [chance[rows].mean() for rows in parts]
        colour = style.LEVELS[i % 6]
        if "survival" in predictions:
            y = np.array([kaplan_meier(*values[rows].T)(time) for rows in parts])
        else:
            sizes = np.array(list(map(len, parts)))
            level = predictions.indexes["level"].get_loc(label)
            y = np.array([np.mean(values[rows, 0] == level) for rows in parts])
            ax.vlines(
                x, *proportion_confint(y * sizes, sizes, 0.1, "wilson"), color=colour, alpha=0.5
            )
        handles += ax.plot(x, y, color=colour, marker=style.MARKERS[i % 7], markersize=5)
    style.legend(ax, handles, list(curves))
    return _square(ax, "predicted probability", "observed share")


def roc(report: CrossValidation, *, ax: Axes | None = None) -> Axes:
    """ROC curves, with the area under each: for the second of two classes, or for each of more."""
    values, predictions = _held_out(report, "roc", "classes", "ordered")
    ax = style.axes(ax, 6, 4.2)
    handles = []
    labels = []
    for i, (label, chance) in enumerate(_classes(predictions).items()):
        false, true, _ = metrics.roc_curve(
            values[:, 0] == predictions.indexes["level"].get_loc(label), chance
        )
        handles += ax.plot(false, true, color=style.LEVELS[i % 6])
        labels.append(f"{style.text(label, 16)} ({metrics.auc(false, true):.2f})")
    style.legend(ax, handles, labels, "class (area)")
    return _square(ax, "false positive rate", "true positive rate")


def predicted(report: CrossValidation, *, ax: Axes | None = None) -> Axes:
    """A numeric outcome against its prediction; red where it lies outside the 90% interval."""
    values, predictions = _held_out(report, "predicted", "number")
    (y, _) = values.T
    x = predictions["estimate"].values
    ax = style.axes(ax, 4.6, 4.4)
    inside = np.abs(y - x) < 1.645 * predictions["sd"].values
    size = float(np.clip(5000 / len(x), 3, 24))
    ax.scatter(x, y, size, np.where(inside, style.JOINT, style.ALERT), alpha=0.8, linewidths=0)
    ax.axline((y.mean(), y.mean()), slope=1, **_GUIDE)
    title = f"R² = {metrics.r2_score(y, x):.2f}; {inside.mean():.0%} within their 90% intervals"
    ax.set(xlabel="predicted", ylabel="observed")
    ax.set_title(title, size="medium")
    return ax


def survival(report: CrossValidation, *, groups: int = 3, ax: Axes | None = None) -> Axes:
    """Kaplan-Meier curves by held-out risk, in groups of equal size, and the predicted ones dashed.

    With repeated visits each visit is a row, and time runs from it.
    """
    values, predictions = _held_out(report, "survival", "survival")
    groups = check_integer("groups", groups, 2)
    ax = style.axes(ax, 6.4, 4)
    handles = []
    labels = []
    fold = report.fold.to_numpy()[~np.isnan(report._observed[:, 0])]
    ranks = pd.Series(predictions["risk"].values).groupby(fold).rank(pct=True).to_numpy()
    for i, rows in enumerate(np.array_split(np.argsort(ranks), min(groups, len(ranks)))):
        times = np.unique(np.r_[0, values[rows, 0]])
        colour = style.LEVELS[i % 6]
        handles += ax.step(times, kaplan_meier(*values[rows].T)(times), where="post", color=colour)
        ax.plot(
            predictions["time"],
            predictions["survival"][rows].mean("subject"),
            color=colour,
            linestyle="--",
            linewidth=1,
        )
        name = {0: "lowest", groups - 1: "highest"}.get(
            i, "middle" if groups == 3 else f"group {i + 1}"
        )
        labels.append(f"{name} ({len(rows):,})")
    dashed = Line2D([], [], color=style.INK, linestyle="--", linewidth=1)
    style.legend(ax, [*handles, dashed], [*labels, "predicted"], "held-out risk")
    ax.set(xlabel="time", ylabel="share with no event", ylim=(0, 1.02), xlim=(0, None))
    return ax


def outcome_sources(result: Result, *, ax: Axes | None = None) -> Axes:
    """Where the outcome's explained part lies: in which components, in features, in covariates."""
    check_result(result)
    shares = result.outcome_sources.to_series()
    colours = style.group_colours(result)
    ax = style.axes(ax, 5.6, 1.1 + 0.3 * len(shares))
    bars = ax.barh(
        range(len(shares)), shares, color=[colours.get(x, "#999999") for x in shares.index]
    )
    ax.bar_label(bars, [f"{x:.0%}" for x in shares], padding=3, size="small")
    style.label_rows(ax, shares.index.tolist())
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    ax.set(xlabel="share of what is explained", xlim=(0, 1.08))
    return ax


def _held_out(report: CrossValidation, what: str, *kinds: str) -> tuple[Array, Any]:
    """The outcome and its predictions, for the rows that have one."""
    if not isinstance(report, CrossValidation):
        raise TypeError(f"Give what cross_validate returned; got {type(report).__name__}.")
    report.fit._state.need_outcome(f"plots.{what}")
    kind = report.fit._state.preprocessing.need_outcome().kind
    if kind not in kinds:
        raise ValueError(
            f"plots.{what} does not suit this kind of outcome; use plots.{_FOR[kind]}."
        )
    known = ~np.isnan(report._observed[:, 0])
    return report._observed[known], report.predictions.isel(subject=known)


def _classes(predictions: Any) -> dict[Any, Array]:
    table = predictions["probability"].to_pandas()
    return {
        level: column.to_numpy() for level, column in list(table.items())[table.shape[1] == 2 :]
    }


def _square(ax: Axes, xlabel: str, ylabel: str) -> Axes:
    ax.plot([0, 1], [0, 1], **_GUIDE)
    ax.set(xlabel=xlabel, ylabel=ylabel, xlim=(-0.02, 1.02), ylim=(-0.02, 1.02), aspect="equal")
    return ax
