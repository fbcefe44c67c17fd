"""Colours, labels and axes that all plots share."""

from collections.abc import Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from pmjive.results.base import Result
from pmjive.support.display import shortened
from pmjive.support.types import Array

# Okabe and Ito's palette, extended by Paul Tol's muted one; both are safe for colour blindness.
JOINT = "#0072B2"
_OTHERS = (
    *("#E69F00", "#009E73", "#CC79A7", "#D55E00", "#56B4E9"),
    *("#999933", "#DDCC77", "#44AA99", "#AA4499", "#332288", "#882255"),
)
ALERT = "#D55E00"
NOISE = "#DDDDDD"
INK = "#333333"
#: For the levels of an outside variable, which should not be mistaken for groups: Tol's bright.
LEVELS = ("#4477AA", "#EE6677", "#CCBB44", "#228833", "#66CCEE", "#AA3377")
MARKERS = "os^DvPX"

# A heat map has no more rows or columns than this, which is more than a screen can show.
_PIXELS = 1500


def block_colour(position: int) -> str:
    return _OTHERS[position % len(_OTHERS)]


def group_colours(result: Result) -> dict[str, str]:
    """Joint is blue, a block's own group has the block's colour, and partial ones take the rest."""
    colours = {}
    spare = 0
    for group in result._state.structure.groups:
        spare -= group.kind == "partial"
        position = group.blocks[0] if group.kind == "individual" else spare
        colours[group.label] = JOINT if group.kind == "joint" else block_colour(position)
    return colours


def component_colour(result: Result, component: str) -> str:
    structure = result._state.structure
    if component not in structure.components:  # the outcome
        return ALERT
    return group_colours(result)[structure.component_groups[structure.components.index(component)]]


def text(label: object, limit: int = 30) -> str:
    """A label short enough to draw, in which a dollar sign starts no mathematics."""
    return shortened(label, limit).replace("$", r"\$")


def axes(ax: Axes | None, width: float = 6.4, height: float = 4.0) -> Axes:
    if ax is None:
        ax = plt.subplots(figsize=(width, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend(
    ax: Axes, handles: Sequence[Any], labels: Sequence[object], title: object = None
) -> None:
    """Beside the axes, where it hides nothing."""
    ax.legend(
        handles,
        [text(label, 24) for label in labels],
        title=None if title is None else text(title, 24),
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        fontsize="small",
    )


def label_rows(ax: Axes, labels: Sequence[object], limit: int = 30) -> None:
    """Label the rows 0, 1, ... from the top."""
    ax.set_yticks(range(len(labels)), [text(label, limit) for label in labels])
    ax.set_ylim(len(labels) - 0.5, -0.5)


def thinned(size: int) -> Array:
    """Evenly spaced positions, or all of them if there are few."""
    return np.linspace(0, size - 1, min(size, _PIXELS)).round().astype(int)


def heat_map(ax: Axes, values: Array, limit: float) -> Any:
    """Blue to red through white, with missing cells grey."""
    colours = plt.get_cmap("RdBu_r").with_extremes(bad="#888888")
    return ax.imshow(
        values, colours, vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest"
    )
