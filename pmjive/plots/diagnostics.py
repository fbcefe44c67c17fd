"""Plots of the data's gaps, and of whether a fit can be trusted."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from pmjive.analysis.access import check_result
from pmjive.checks.predictive import PredictiveCheck
from pmjive.plots import style
from pmjive.results.base import Result
from pmjive.results.fit import Fit

_SMALLEST_GAP = 1e-3
_MOST_CHECKS = 30


def availability(result: Result, *, ax: Axes | None = None) -> Axes:
    """Who has which block: subjects by pattern, paler where some of the block is missing."""
    check_result(result)
    shares = result.availability.values
    order = np.lexsort((-shares.sum(axis=1), *(shares == 0).T[::-1]))
    shown = shares[order[style.thinned(len(order))]]
    ax = style.axes(ax, 7, 1 + 0.4 * len(result.blocks))
    for k in range(len(result.blocks)):
        colours = LinearSegmentedColormap.from_list("", ["#F4F4F4", style.block_colour(k)])
        extent = (0, len(order), k + 0.42, k - 0.42)
        ax.imshow(
            shown[None, :, k],
            colours,
            vmin=0,
            vmax=1,
            aspect="auto",
            extent=extent,
            interpolation="nearest",
        )
    counts = np.count_nonzero(shares, axis=0)
    style.label_rows(ax, [f"{name} ({n:,})" for name, n in zip(result.blocks, counts, strict=True)])
    ax.set_xlabel("subjects")
    return ax


def convergence(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """How far each start was below the final log-likelihood, by iteration.

    Starts are screened on a sketch of the data, whose maximum can lie below the data's. Those that
    were not taken further level off there.
    """
    if not isinstance(fit, Fit):
        raise TypeError(
            "convergence draws a fit's starts; for a posterior, use ArviZ's trace plot."
        )
    starts = fit.starts
    ax = style.axes(ax)
    figure = "ELBO" if fit._state.posterior.variational else "log-likelihood"
    best = starts["trace" if fit._state.posterior.variational else "log_likelihood"].max()
    gaps = np.maximum((best - starts["trace"]).values, _SMALLEST_GAP)
    kinds = list(dict.fromkeys(starts["init"].values))
    for gap, kind, best, last in zip(
        gaps, *(starts[name].values for name in ("init", "best", "n_iter")), strict=True
    ):
        colour = style.block_colour(kinds.index(kind))
        ax.plot(
            gap,
            color=colour,
            linewidth=3 if best else 1,
            marker="o",
            markevery=[last],
            markersize=4,
        )
    handles = [Line2D([], [], color=style.block_colour(i)) for i in range(len(kinds))]
    style.legend(
        ax,
        [*handles, Line2D([], [], color=style.INK, linewidth=3)],
        [*kinds, "the one kept"],
        "start",
    )
    ax.set(xlabel="iteration", ylabel=f"{figure} below the best", yscale="log")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def predictive_check(check: PredictiveCheck, *, ax: Axes | None = None) -> Axes:
    """Each statistic's observed value against 50% and 95% of its replicates.

    The largest misfits come first, with their sizes, and 30 checks at most. A value far off the
    scale is an arrowhead at the edge.
    """
    if not isinstance(check, PredictiveCheck):
        raise TypeError(f"Give what predictive_check() returned; got {type(check).__name__}.")
    table = check._ranked().head(_MOST_CHECKS)
    replicated = check.replicated.values[table.index]
    centre = replicated.mean(axis=1)
    spread = replicated.std(axis=1)
    spread = np.where(spread > 0, spread, 1)
    ends = (np.quantile(replicated, [0.025, 0.975, 0.25, 0.75], axis=1) - centre) / spread
    observed = (table["observed"].to_numpy() - centre) / spread
    rows = np.arange(len(table))
    ax = style.axes(ax, 9.5, 1 + 0.22 * len(table))
    ax.hlines(rows, *ends[:2], color="#AAAAAA", linewidth=1.5)
    band = ax.hlines(rows, *ends[2:], color="#AAAAAA", linewidth=6)
    for row, value, flagged in zip(rows, observed, table["flagged"], strict=True):
        marker = "o" if abs(value) <= 8 else "<>"[int(value > 0)]
        ax.plot(
            np.clip(value, -8, 8),
            row,
            marker,
            color=style.ALERT if flagged else style.INK,
            ms=7 if flagged else 4,
        )
    names = [
        f"{str(x.statistic).replace('_', ' ')}: {x.blocks}" + f" ({x.amount})" * bool(x.flagged)
        for x in table.itertuples()
    ]
    style.label_rows(ax, names, 72)
    ax.tick_params(axis="y", labelsize="small")
    keys = [
        Line2D([], [], ls="", marker="o", color=c, ms=s)
        for c, s in ((style.INK, 4), (style.ALERT, 7))
    ]
    style.legend(ax, [band, *keys], ["replicates", "observed", "misfit"])
    ax.set_xlabel("standard deviations from the replicates' mean")
    return ax
