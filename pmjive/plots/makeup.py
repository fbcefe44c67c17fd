"""Plots of what the components are made of."""

from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import PercentFormatter

from pmjive.analysis import top
from pmjive.analysis.access import bounds, check_result, loadings_on, point, uncertain
from pmjive.components.structure import block_position
from pmjive.plots import style
from pmjive.results.base import Result
from pmjive.results.fit import Fit
from pmjive.support.types import BlockName

_MOST_BARS = 100
_MOST_LABELS = 40
_MOST_GROUPS = 9
_MOST_COMPONENTS = 30


def variance_explained(result: Result, *, ax: Axes | None = None) -> Axes:
    """One bar for each block, split into its components and the noise.

    For a posterior, a line under each group's end shows the interval of that group's share.
    """
    check_result(result)
    shares = result.variance_explained
    colours = style.group_colours(result)
    ax = style.axes(ax, 8, 1.2 + 0.5 * len(result.blocks))
    rows = np.arange(len(result.blocks))
    left = np.zeros(len(result.blocks))
    named = {x: [x] for x in colours}
    totals = point(shares).sum("block").groupby("group").sum() if colours else None
    if totals is not None and len(colours) > _MOST_GROUPS:
        small = totals.to_series().sort_values().index[: 1 - _MOST_GROUPS].tolist()
        named = {x: [x] for x in colours if x not in small} | {
            f"{len(small)} smaller groups": small
        }
        colours = {x: colours.get(x, "#888888") for x in named}
    for group, colour in colours.items():
        members = shares.isel(component=shares["group"].isin(named[group]).values)
        start = left
        for widths in np.nan_to_num(point(members).values.T):
            ax.barh(rows, widths, 0.62, left, color=colour, linewidth=0)
            wide = widths > 0.006  # thin slivers would be all border
            ax.vlines(left[wide], rows[wide] - 0.31, rows[wide] + 0.31, "white", linewidth=0.6)
            left = left + widths
        ends = bounds(members.sum("component"))
        for k in np.flatnonzero(left > start).tolist():
            if left[k] - start[k] > 0.07:
                label = f"{left[k] - start[k]:.0%}"
                box = {"fc": "white", "ec": "none", "pad": 1}
                ax.text(
                    (start[k] + left[k]) / 2,
                    k,
                    label,
                    ha="center",
                    va="center",
                    bbox=box,
                    size="small",
                )
            if ends is not None:
                ax.plot(start[k] + ends[:, k], [k + 0.39] * 2, color=colour, linewidth=2)
    ax.barh(rows, 1 - left, 0.62, left, color=style.NOISE, linewidth=0)
    style.label_rows(ax, result.blocks)
    ax.set(xlim=(0, 1), xlabel="share of the block's variance")
    ax.xaxis.set_major_formatter(PercentFormatter(1))
    shown = [*colours.items(), ("noise", style.NOISE)]
    style.legend(ax, [Patch(color=colour) for _, colour in shown], [label for label, _ in shown])
    return ax


def top_loadings(
    result: Result,
    component: str,
    *,
    n: int | Mapping[Any, int] | None = None,
    percentile: float | Mapping[Any, float] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Bars of a component's largest loadings, by block, as `pmjive.top_loadings` picks them.

    A bar is pale if a variational fit is unsure of its sign.
    """
    component = loadings_on(result, component)[0]
    table = top.top_loadings(result, component, n=n, percentile=percentile)
    if len(table) > _MOST_BARS:
        raise ValueError(
            f"That is {len(table):,} bars, and at most {_MOST_BARS} can be read. Lower n, raise "
            "percentile, or use loadings_heatmap."
        )
    labels: list[object] = []
    rows: list[int] = []
    headings = []
    for name, part in table.groupby("block", sort=False):
        headings.append(len(labels))
        rows += range(len(labels) + 1, len(labels) + 1 + len(part))
        labels += [name, *part["feature"]]
    ax = style.axes(ax, 6, 1 + 0.2 * len(labels))
    bars = ax.barh(rows, table["scaled"], color=style.component_colour(result, component))
    for bar, rate in zip(bars, table.get("false_sign_rate", ()), strict=False):
        bar.set_alpha(0.35 if rate > 0.05 else 1)
    if "lower" in table:
        ax.hlines(rows, table["lower"], table["upper"], color=style.INK, linewidth=1)
    ax.axvline(0, color=style.INK, linewidth=0.6)
    style.label_rows(ax, labels, 36)
    ax.tick_params(axis="y", length=0, labelsize="small")
    for row in headings:
        ax.get_yticklabels()[row].set(fontweight="bold", fontsize="medium")
    ax.set(xlabel="loading, relative to the largest", title=style.text(component))
    return ax


def loadings_heatmap(
    result: Result, block: BlockName | None = None, *, ax: Axes | None = None
) -> Axes:
    """The loadings of one block, or of all, with features in rows.

    Each loading is divided by its feature's standard deviation, which makes it the feature's
    correlation with the scores. With several blocks, each gets the same height. Given a posterior
    or a variational fit, loadings of uncertain sign are left white. It shows 30 components at most.
    """
    check_result(result)
    names = (
        result.blocks
        if block is None
        else [result.blocks[block_position(block, result.blocks, "block")]]
    )
    shares = result.variance_explained
    loadings = result.loadings
    noise = result.noise_variance
    components = (
        shares["component"].values if block is None else loadings[block]["component"].values
    )
    totals = point(shares).sel(block=list(names), component=components).sum("block").values
    n_left_out = max(len(components) - _MOST_COMPONENTS, 0)
    components = components[np.sort(np.argsort(-totals, kind="stable")[:_MOST_COMPONENTS])]
    sizes = [loadings[name].sizes["feature"] for name in names]
    each_labelled = sum(sizes) <= _MOST_LABELS
    edges = np.cumsum([0, *(sizes if each_labelled else [1] * len(names))])
    ax = style.axes(
        ax, min(3.5 + 0.25 * len(components), 14), 2 + 0.18 * sum(sizes) if each_labelled else 6
    )
    for k, name in enumerate(names):
        array = loadings[name].isel(feature=style.thinned(sizes[k]))
        array = array / np.sqrt((array**2).sum("component") + noise[name].fillna(0))
        values = point(array).where(~uncertain(result, name)[style.thinned(sizes[k])], 0)
        image = style.heat_map(ax, values.reindex(component=components, fill_value=0).values, 1)
        image.set_extent((-0.5, len(components) - 0.5, edges[k + 1], edges[k]))
        ax.axhline(edges[k], color=style.INK, linewidth=0.6)
    if each_labelled:
        prefix = {name: f"{name}: " if block is None else "" for name in names}
        labels = [f"{prefix[name]}{x}" for name in names for x in loadings[name]["feature"].values]
    else:
        labels = [f"{name} ({size:,})" for name, size in zip(names, sizes, strict=True)]
    ax.set_yticks(np.arange(len(labels)) + 0.5, [style.text(x, 36) for x in labels], size="small")
    ax.set_ylim(edges[-1], 0)
    ax.set_xticks(
        range(len(components)), [style.text(x, 20) for x in components], rotation=90, size="small"
    )
    for label, component in zip(ax.get_xticklabels(), components, strict=True):
        label.set_color(style.component_colour(result, component))
    if n_left_out:
        ax.set_xlabel(f"the {len(components)} largest components; {n_left_out} more are not shown")
    ax.figure.colorbar(image, ax=ax, label="correlation with the scores")
    return ax


def decomposition(fit: Fit, block: BlockName, *, axes: Sequence[Axes] | None = None) -> Any:
    """A block as heat maps on one colour scale: data = joint + individual + noise.

    The subjects who have it, and its features, are ordered by its first component. It takes four
    `axes`, or five if the block has partially shared components, and returns them.
    """
    if not isinstance(fit, Fit):
        raise TypeError("decomposition draws a fit, as from model.fit().")
    block = fit.blocks[block_position(block, fit.blocks, "block")]
    parts = fit.decompose(block)
    loadings = fit.loadings[block]
    titles = {
        "data": "data",
        "joint": "= joint",
        "partial": "+ partial",
        "individual": "+ individual",
        "residual": "+ noise",
    }
    if not any(block in blocks for blocks in fit.partial_ranks):
        del titles["partial"]
    if axes is None:
        axes = plt.subplots(1, len(titles), figsize=(11, 3.6), layout="constrained")[1]
    elif len(axes) != len(titles):
        raise ValueError(f"This block needs {len(titles)} axes; got {len(axes)}.")
    orders = [np.arange(size) for size in parts["data"].shape]
    if loadings.sizes["component"]:
        first = loadings[:, 0]
        orders = [
            np.argsort(x.values) for x in (fit.scores.sel(component=first["component"]), first)
        ]
    orders[0] = orders[0][fit.availability.sel(block=block).values[orders[0]] > 0]
    cells = np.ix_(*(order[style.thinned(len(order))] for order in orders))
    limit = float(np.nanquantile(np.abs(parts["data"].values[cells]), 0.98))
    for ax, (name, title) in zip(axes, titles.items(), strict=True):
        image = style.heat_map(ax, parts[name].values[cells], limit)
        ax.set(title=title, xticks=[], yticks=[])
    axes[0].set(xlabel=f"features of {style.text(block, 20)}", ylabel="subjects")
    axes[-1].figure.colorbar(image, ax=list(axes), fraction=0.03)
    return axes
