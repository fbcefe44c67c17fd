"""Draw a hemisphere's surface, or its subcortical structures, with a colour for each region."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib import patheffects
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection

from pmjive.anatomy.atlases import Hemisphere, Silhouette
from pmjive.plots import style
from pmjive.support.types import Array

NO_DATA = (0.72, 0.72, 0.72)

# From back to front, so that none is hidden; and where each name goes, in mm (anterior, superior).
_STRUCTURES = {
    "caudate": ("caudate", 2, 21),
    "thalamusproper": ("thalamus", -24, 10),
    "hippocampus": ("hippocampus", -26, -15),
    "putamen": ("putamen", 4, 9),
    "amygdala": ("amygdala", -1, -22),
    "accumbensarea": ("accumbens", 15, -10),
    "pallidum": ("pallidum", -5, -2),
}


def surface(ax: Axes, mesh: Hemisphere, colours: Mapping[str, Any], *, from_left: bool) -> None:
    """Project along the left-right axis, painting from far to near."""
    sign = -1 if from_left else 1
    corners = mesh.points[mesh.faces]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    normals *= np.sign(np.vdot(normals, corners.mean(axis=1) - mesh.points.mean(axis=0)))
    normals /= np.maximum(np.linalg.norm(normals, axis=1, keepdims=True), 1e-12)
    shown = np.flatnonzero(sign * normals[:, 0] > -0.05)
    shown = shown[np.argsort(sign * corners[shown, :, 0].mean(axis=1))]
    flat = corners[shown][..., 1:] * [sign, 1]
    labels = mesh.labels[mesh.faces[shown]]
    quads, borders = _split(flat, labels)
    whole = (labels == labels[:, :1]).all(axis=1)  # such a face needs one polygon, not three
    quads[whole, 0] = flat[whole][:, [0, 1, 2, 2]]
    drawn = ~whole[:, None] | (np.arange(3) == 0)
    light = 0.72 + 0.28 * np.sqrt(np.clip(sign * normals[shown, 0], 0, 1))
    table = np.array([colours.get(name, NO_DATA)[:3] for name in mesh.names])
    paint = (table[labels] * light[:, None, None])[drawn]
    faces = PolyCollection(quads[drawn], facecolors=paint, linewidths=0, antialiaseds=False)
    ax.add_collection(faces, autolim=False).set_rasterized(True)
    lines = np.pad(borders, [(0, 0), (0, 1), (0, 0)], constant_values=np.nan).reshape(-1, 2)
    ax.plot(*lines.T, color=style.INK, linewidth=0.4, solid_capstyle="round")
    low = flat.min(axis=(0, 1)) - 2
    high = flat.max(axis=(0, 1)) + 2
    ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), aspect="equal")
    ax.set_axis_off()


def structures(
    ax: Axes, shapes: Mapping[str, Silhouette], colours: Mapping[str, Any], *, from_left: bool
) -> None:
    sign = -1 if from_left else 1
    halo = [patheffects.withStroke(linewidth=2, foreground="white")]
    for order, (name, (label, y, z)) in enumerate(_STRUCTURES.items()):
        grid = sign * shapes[name].y, shapes[name].z, shapes[name].cover
        ax.contourf(*grid, [0.5, 2], colors=[colours.get(name, NO_DATA)], zorder=order)
        ax.contour(*grid, [0.5], colors=style.INK, linewidths=0.6, zorder=order + 0.5)
        ax.text(
            sign * y,
            z,
            label,
            ha="center",
            va="center",
            size="x-small",
            path_effects=halo,
            zorder=10,
        )
    ax.set(xlim=sorted((-47 * sign, 31 * sign)), ylim=(-36, 31), aspect="equal")
    ax.set_axis_off()


def _split(triangles: Array, labels: Array) -> tuple[Array, Array]:
    """A quadrilateral for each corner, and the lines between corners of different regions."""
    middles = (triangles + np.roll(triangles, -1, axis=1)) / 2
    crossed = labels != np.roll(labels, -1, axis=1)
    weights = crossed | ~crossed.any(axis=1, keepdims=True)
    centre = (middles * weights[..., None]).sum(axis=1) / weights.sum(axis=1, keepdims=True)
    centres = np.broadcast_to(centre[:, None], triangles.shape)
    quads = np.stack([triangles, middles, centres, np.roll(middles, 1, axis=1)], axis=2)
    return quads, np.stack([middles, centres], axis=2)[crossed]
