"""Plots of what replicates, and of what it means."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from pmjive.analysis.replication.report import LEVEL, STABLE, CrossValidation
from pmjive.plots import style
from pmjive.support.messages import as_label, check_integer, count, listing, quote

_MOST_COMPONENTS = 15
_DIRECTIONS = {"up": "#B2182B", "down": "#2166AC"}


def cross_validation(report: CrossValidation, *, axes: Sequence[Axes] | None = None) -> Any:
    """Three panels: what the blocks predict of each other, which sharing holds, and what is stable.

    It takes three `axes`, and returns them. Of many components it shows the 15 that do best.
    """
    if not isinstance(report, CrossValidation):
        raise TypeError(f"Give what cross_validate returned; got {type(report).__name__}.")
    table = report.components
    table = table[table.index.isin(report._ranked().index[:_MOST_COMPONENTS])]
    if axes is None:
        size = 11, 1.6 + 0.24 * max(len(table), 2 * len(report.r2))
        axes = plt.subplots(1, 3, figsize=size, layout="constrained")[1]
    elif len(axes) != 3:
        raise ValueError(f"This plot needs 3 axes; got {len(axes)}.")
    blocks, sharing, stable = (style.axes(ax) for ax in axes)

    rows = np.arange(len(report.r2))
    colours = [style.block_colour(k) for k in rows.tolist()]
    blocks.barh(rows, report.r2, 0.5, xerr=2 * report.r2_se, color=colours, ecolor=style.INK)
    style.label_rows(blocks, report.fit.blocks, 20)
    blocks.locator_params(axis="x", nbins=4)
    blocks.xaxis.set_major_formatter(PercentFormatter(1))
    blocks.set(title="predicted by the other blocks", xlabel="held-out share (± 2 se)")

    for row, (name, measures) in enumerate(table.iterrows()):
        colour = style.component_colour(report.fit, str(name))
        stable.barh(
            row, measures["stability"], 0.6, color=colour, alpha=0.5 if measures["tied"] else 1
        )
        if not np.isnan(measures["p"]):
            face = colour if measures["q"] < LEVEL else "white"
            sharing.plot(
                [0, measures["correlation"]], [row] * 2, "-o", c=colour, mfc=face, markevery=[1]
            )
    for ax in (sharing, stable):
        style.label_rows(ax, list(table.index) or [""], 28)
    for ax in (blocks, sharing):
        ax.axvline(0, color=style.INK, linewidth=0.6)
    stable.axvline(STABLE, color=style.INK, linewidth=0.6, linestyle=":")
    sharing.set(title="sharing in held-out subjects", xlabel=f"correlation (filled: q < {LEVEL})")
    sharing.set_xlim(min(-0.05, table["correlation"].min() - 0.05), 1)
    stable.set(title="stability between halves", xlim=(0, 1), yticklabels=[])
    stable.set_xlabel("cosine" + " (pale: of a subspace)" * any(table["tied"]))
    left_out = len(report.components) - len(table)
    if left_out:
        sharing.set_ylabel(f"{count(left_out, 'more component')} not shown", size="small")
    return axes


def enrichment(
    table: pd.DataFrame, component: str | None = None, *, n: int = 15, ax: Axes | None = None
) -> Axes:
    """The `n` sets with the smallest p from `pmjive.enrich`, for one component or among all."""
    if not isinstance(table, pd.DataFrame) or not {"set", "direction", "q"} <= set(table):
        raise TypeError(f"Give the table that enrich returned; got {type(table).__name__}.")
    component = as_label(component)
    if component is not None:
        if component not in set(table["component"]):
            known = listing(table["component"].unique(), 30)
            raise ValueError(f"The table has no component {quote(component)}; it has {known}.")
        table = table[table["component"] == component]
    several = table["component"].nunique() > 1
    table = table.dropna(subset="p").nsmallest(check_integer("n", n, 1), "p")
    ax = style.axes(ax, 7.5, 1.3 + 0.25 * len(table))
    evidence = -np.log10(np.maximum(table["q"].to_numpy(dtype=float), 1e-300))
    ax.barh(
        range(len(table)),
        evidence,
        0.65,
        color=[_DIRECTIONS.get(x, "grey") for x in table["direction"]],
    )
    ax.axvline(-np.log10(LEVEL), color=style.INK, linewidth=0.8, linestyle=":")
    names = [f"{x.component}: " * several + f"{x.set} ({x.n_found})" for x in table.itertuples()]
    style.label_rows(ax, names or [""], 48)
    ax.set(xlabel="-log10 q", title=style.text(component or ""))
    keys = [*(Patch(color=x) for x in _DIRECTIONS.values()), Line2D([], [], c=style.INK, ls=":")]
    style.legend(ax, keys, [*_DIRECTIONS, f"q = {LEVEL}"])
    return ax
