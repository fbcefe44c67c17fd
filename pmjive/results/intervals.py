"""Central intervals from aligned draws, whether of a posterior or of a bootstrap."""

from dataclasses import dataclass

import numpy as np
import xarray as xr

from pmjive.components.parameters import Parameters
from pmjive.estimates.labels import labelled, loadings_by_block, with_components
from pmjive.estimates.state import State
from pmjive.support.display import Displayed, Summary
from pmjive.support.types import Array, BlockName

_BOUND = ["lower", "upper"]


@dataclass(frozen=True, eq=False, repr=False)
class Intervals(Displayed):
    """Equal-tailed intervals. Each array has a first dimension `bound`: "lower" and "upper".

    Attributes
    ----------
    probability : float
    loadings : dict of DataArray (bound, feature, component)
    variance_explained : DataArray (bound, block, component)
    group_variance_explained : DataArray (bound, block, group)
        For each group's sum, which does not depend on how its components are aligned.
    scores : DataArray (bound, subject, component), or None for a bootstrap
    """

    probability: float
    loadings: dict[BlockName, xr.DataArray]
    variance_explained: xr.DataArray
    group_variance_explained: xr.DataArray
    scores: xr.DataArray | None

    def _summary(self) -> Summary:
        shares = self.group_variance_explained
        table = [["block", "group", "lower", "upper"]]
        for k, g in np.argwhere(shares.values[1] > 0):
            labels = shares["block"].values[k], shares["group"].values[g]
            table.append([*map(str, labels), *(f"{x:.1%}" for x in shares.values[:, k, g])])
        return Summary(f"{100 * self.probability:g}% intervals", ["Variance explained:"], table)


def intervals(
    state: State, draws: Parameters, scores: Array | None, probability: float
) -> Intervals:
    """From a flat batch of `draws`, and of `scores` if there are any."""
    structure = state.structure
    steps = state.preprocessing

    def bounds(values: Array) -> Array:
        return np.quantile(values, [(1 - probability) / 2, (1 + probability) / 2], axis=0)

    shares = draws.variance_shares(steps.slices)
    groups = [group.label for group in structure.groups]
    members = np.array(structure.component_groups, str)[:, None] == np.array(groups, str)
    axes = {"bound": _BOUND, "block": structure.names}
    by_subject = None
    if scores is not None:
        subjects = state.need_subjects("intervals").labels
        by_subject = with_components(
            bounds(scores), structure, "scores", bound=_BOUND, subject=subjects
        )
    return Intervals(
        probability,
        loadings_by_block(bounds(draws.loadings), structure, steps, bound=_BOUND),
        with_components(bounds(shares), structure, "variance_explained", **axes),
        labelled(bounds(shares @ members), "variance_explained", **axes, group=groups),
        by_subject,
    )
