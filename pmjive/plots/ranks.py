"""Plots of the evidence for ranks."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator

from pmjive.plots import style
from pmjive.ranks.selection import MARKS, RankSelection

_BEST = 12


def scree(selection: RankSelection, *, components: int = 30, ax: Axes | None = None) -> Axes:
    """Each block's leading principal components, filled up to its chosen total rank.

    Triangles mark where 80, 90 and 95% of the variance is reached.
    """
    _check(selection)
    ax = style.axes(ax)
    handles: list[Any] = []
    for k, (name, totals) in enumerate(selection.totals.iterrows()):
        shares = selection.scree.loc[name, "share"].iloc[:components]
        colour = style.block_colour(k)
        handles += ax.plot(
            shares, "o-", color=colour, markersize=4, markerfacecolor="white", linewidth=1
        )
        ax.plot(shares.iloc[: totals["chosen"]], "o", color=colour, markersize=5)
        for mark, marker in zip(MARKS, "v<^", strict=True):
            if totals[mark] <= len(shares):
                ax.plot(
                    totals[mark], shares[totals[mark]], marker, mec=style.INK, mfc="none", ms=10
                )
    keys = [Line2D([], [], ls="", marker=m, mec=style.INK, mfc="none", ms=9) for m in "v<^"]
    kept = Line2D([], [], ls="", marker="o", color=style.INK, ms=5)
    labels = [*selection.totals.index, "kept", *(f"{mark} reached" for mark in MARKS)]
    style.legend(ax, [*handles, kept, *keys], labels)
    ax.set(xlabel="principal component", ylabel="share of the block's variance", yscale="log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{100 * value:g}%"))
    ax.yaxis.set_minor_formatter(FuncFormatter(_two_and_five))
    return ax


def rank_evidence(selection: RankSelection, *, tests: bool = False, ax: Axes | None = None) -> Axes:
    """A search's best candidates; or, with `tests` or with no search, the joint-rank tests."""
    _check(selection)
    if tests or selection.method not in selection.evidence:
        return _joint_tests(selection, style.axes(ax))
    best = selection.evidence.head(_BEST)
    ranks = best.filter(regex="^rank ")
    gaps = best[selection.method] - best[selection.method].iloc[0]
    ranks = ranks.loc[:, ranks.any() | (ranks.columns == ranks.columns[:1].max())]
    ax = style.axes(ax, 6.4, 1.6 + 0.26 * len(best))
    bars = ax.barh(range(len(best)), gaps, color=style.NOISE, edgecolor=style.INK, linewidth=0.5)
    ax.bar_label(
        bars, ["chosen", *(f"{gap:,.0f}" for gap in gaps.iloc[1:])], padding=3, size="small"
    )
    style.label_rows(ax, [", ".join(map(str, row)) for row in ranks.to_numpy()], 60)
    groups = ", ".join(style.text(name.removeprefix("rank "), 16) for name in ranks.columns)
    ax.set_title(f"ranks of {groups}", loc="left", size="medium", wrap=True)
    ax.set_xlabel(f"{selection.method} criterion above the best")
    ax.margins(x=0.12)
    return ax


def _joint_tests(selection: RankSelection, ax: Axes) -> Axes:
    table = selection.joint_tests
    values = table["squared_singular_value"]
    handles: list[Any] = ax.plot(values, "o", color=style.JOINT)
    for component, p in table["p_value"].items():
        place = (component, np.nan_to_num(values[component], nan=1.0))
        ax.annotate(
            f"p={p:.2g}", place, (0, 7), textcoords="offset points", ha="center", size="x-small"
        )
    for column, dashes in (("wedin_bound", "--"), ("random_direction_bound", ":")):
        handles.append(ax.axhline(table[column].max(), color=style.INK, linestyle=dashes))
    style.legend(ax, handles, ["AJIVE statistic", "Wedin bound", "random-direction bound"])
    ax.set(xlabel="joint component, with its permutation p-value", ylabel="squared singular value")
    ax.set_xticks(table.index)
    ax.margins(0.1)
    return ax


def _two_and_five(value: float, position: int) -> str:
    return f"{100 * value:g}%" if f"{value:e}"[0] in "25" else ""


def _check(selection: Any) -> None:
    if not isinstance(selection, RankSelection):
        raise TypeError(f"Give what select_ranks returned; got {type(selection).__name__}.")
