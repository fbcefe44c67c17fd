"""A value for each region, such as a component's loadings, on the brain."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize

from pmjive.analysis.access import loadings_on, point, uncertain
from pmjive.anatomy import atlases
from pmjive.anatomy.regions import Matcher
from pmjive.components.structure import block_position
from pmjive.plots import anatomy, style
from pmjive.results.base import Result
from pmjive.support.messages import (
    DataWarning,
    as_labels,
    check_positive,
    count,
    listing,
    quote,
    warn,
)

_MUTED = 0.25  # what is left of the colour


class Words(NamedTuple):
    title: str
    quantity: str
    muted: str  # completes "muted ..."


def brain(
    result: Result,
    component: str,
    block: Any,
    *,
    features: Any = None,
    mapping: Mapping[Any, str] | None = None,
    atlas: Any = None,
    surfaces: Any = None,
    limit: float | None = None,
    axes: Sequence[Axes] | None = None,
) -> Any:
    """A component's loadings on both hemispheres, and on subcortical structures if there are any.

    Red is positive and blue negative; grey has no data. Given a variational fit or a posterior,
    regions are muted where the chance of a wrong sign exceeds 0.05. Needs the extra ``brain``.

    Parameters
    ----------
    result : Fit or Posterior
    component : str
        Or "outcome", as for `pmjive.top_loadings`.
    block : str or list
        Its features name Desikan-Killiany regions, as in ``lh_bankssts_thickness``,
        ``ctx-lh-bankssts``, ``L_bankssts_thickavg`` or ``Left-Hippocampus``. A list draws several
        blocks on one scale, such as a cortical and a subcortical one.
    features : str or list, optional
        Where a block has several measures of each region, those to draw, or a part of their names.
    mapping : dict, optional
        From other names of features to such names.
    atlas : pair of paths, optional
        Your own regions, left then right, as ``.annot`` or GIFTI label files on fsaverage.
    surfaces : pair of paths, optional
        The meshes of an atlas that is not on fsaverage, as GIFTI or FreeSurfer files.
    limit : float, optional
        The end of the colour scale, to give several figures the same.
    axes : list of Axes, optional
        In the order that is returned: left lateral and medial, right lateral and medial, then left
        and right subcortex. Views of a kind that has no data are left out.

    Warns
    -----
    DataWarning
        Naming the features that match no region.
    """
    component = loadings_on(result, component)[0]
    blocks = [result.blocks[block_position(x, result.blocks, "block")] for x in as_labels(block)]
    table = pd.concat([_loadings(result, component, name) for name in blocks], ignore_index=True)
    title = f"{component}: {', '.join(map(str, blocks))}"
    words = Words(title, "loading", "where the sign is uncertain")
    return painted(table, words, features, mapping, atlas, surfaces, limit, axes)


def painted(
    table: pd.DataFrame,
    words: Words,
    features: Any,
    mapping: Mapping[Any, str] | None,
    atlas: Any,
    surfaces: Any,
    limit: float | None,
    axes: Sequence[Axes] | None,
) -> Any:
    """The `table` has each `feature`, its `value`, and whether it is `muted`."""
    hemispheres = atlases.cortex(atlas, surfaces)
    deep = atlases.subcortex()
    match = Matcher([[*x.names, *more] for x, more in zip(hemispheres, deep, strict=True)])
    table = _matched(_chosen(table, features), match, {} if mapping is None else mapping)

    limit = check_positive("limit", limit or float(table["value"].abs().max()) or 1.0)
    scale = ScalarMappable(Normalize(-limit, limit), "RdBu_r")
    colours: list[dict[str, Any]] = [{}, {}]
    for (side, name), value, muted in table[["region", "value", "muted"]].to_numpy():
        colour = np.array(scale.to_rgba(value)[:3])
        colours[side][name] = tuple(_MUTED * colour + (1 - _MUTED) * 0.92 if muted else colour)
    inside = [name in deep[side] for side, name in table["region"]]
    views = [(side, view) for side in (0, 1) for view in ("lateral", "medial")] * (not all(inside))
    views += [(0, "subcortex"), (1, "subcortex")] * any(inside)

    title = style.text(words.title, 70)
    drawn = _new_axes(len(views), title) if axes is None else np.ravel(np.array(axes, dtype=object))
    if len(drawn) != len(views):
        raise ValueError(f"These regions need {len(views)} axes; got {len(drawn)}.")
    for ax, (side, view) in zip(drawn, views, strict=True):
        if view == "subcortex":
            anatomy.structures(ax, deep[side], colours[side], from_left=not side)
        else:
            from_left = (view == "lateral") == (side == 0)
            anatomy.surface(ax, hemispheres[side], colours[side], from_left=from_left)
        ax.set_title(f"{atlases.SIDES[side]} {view}", size="small", color=style.INK)
    label = words.quantity + f"\n(muted {words.muted})" * bool(table["muted"].any())
    drawn[0].figure.colorbar(scale, ax=list(drawn), shrink=0.7, aspect=25, label=label)
    return drawn


def _loadings(result: Result, component: str, block: Any) -> pd.DataFrame:
    if component not in result._state.structure.components:  # the outcome
        pattern = loadings_on(result, component)[1][block]
        return pd.DataFrame({"feature": pattern["feature"], "value": pattern, "muted": False})
    loadings = point(result.loadings[block])
    known = loadings.indexes["component"]
    if component not in known:
        raise ValueError(
            f"Component {quote(component)} does not load on block {quote(block)}; those that do "
            f"are {listing(known, 20) or 'none'}."
        )
    c = known.get_loc(component)
    columns = loadings["feature"].values, loadings.values[:, c], uncertain(result, block)[:, c]
    return pd.DataFrame(dict(zip(("feature", "value", "muted"), columns, strict=True)))


def _chosen(table: pd.DataFrame, features: Any) -> pd.DataFrame:
    if features is None:
        return table
    if isinstance(features, str):
        kept = table["feature"].map(lambda name: features in str(name))
    else:
        kept = table["feature"].isin(list(features))
    if not kept.any():
        raise ValueError(f"features picks none of those there are: {listing(table['feature'], 4)}.")
    return table[kept]


def _matched(table: pd.DataFrame, match: Matcher, mapping: Mapping[Any, str]) -> pd.DataFrame:
    regions = match(mapping.get(x, x) for x in table["feature"])
    table = table.assign(region=pd.Series(regions, table.index, dtype=object))
    lost = table.loc[table["region"].isna(), "feature"]
    fix = "Name their regions, as in mapping={'feature': 'lh_insula'}, or give your own atlas=."
    if len(lost) == len(table):
        raise ValueError(f"No feature names a hemisphere and a region: {listing(lost, 4)}. {fix}")
    table = table.drop(lost.index)
    again = table["region"].duplicated()
    if again.any():
        same = table["feature"][[x == table["region"][again].iloc[0] for x in table["region"]]]
        raise ValueError(
            f"The features {listing(same)} are all of one region. Draw one measure at a time: "
            "pass one block, or a part of the names as in features='thickness'."
        )
    if len(lost):
        warn(
            f"Not drawn, for matching no region: {count(len(lost), 'feature')}, "
            f"{listing(lost, 20)}. {fix}",
            DataWarning,
        )
    return table


def _new_axes(number: int, title: str) -> Any:
    """A row for each hemisphere, or one row if there is only the subcortex."""
    shape, size = {2: ((1, 2), (7.6, 3.2)), 4: ((2, 2), (7.6, 5)), 6: ((2, 3), (10.4, 5))}[number]
    figure, grid = plt.subplots(*shape, figsize=size, layout="constrained")
    figure.suptitle(title)
    return grid.ravel()[[0, 1, 3, 4, 2, 5]] if number == 6 else grid.ravel()
