"""Whether the split into shared and individual variation is determined by the data.

It is when each block's loadings, over all its groups, are linearly independent (Theorem 1 of the
paper). Estimated loadings always are, through sampling noise alone, so each quantity here is
compared with what noise would give.
"""

from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.linalg import subspace_angles

from pmjive.components.random_matrix import largest_noise
from pmjive.estimates.labels import labelled, with_components
from pmjive.estimates.state import State
from pmjive.support.display import Displayed, Summary
from pmjive.support.messages import listing, quote
from pmjive.support.types import Array

# Groups are called dependent below the first angle, and below the second if what sets them apart
# is no stronger than noise.
_ALWAYS = 10.0
_IF_WEAK = 45.0


@dataclass(frozen=True, eq=False, repr=False)
class Identifiability(Displayed):
    """A report on whether a fit's split into groups is determined.

    Attributes
    ----------
    angles : DataArray (block, group, angle)
        The principal angles, in degrees and smallest first, between a shared group's loadings and
        the block's other loadings. Collapsed components are left out; NaN where there is none.
    dependent : DataArray (block, group)
        Where these are so nearly dependent that variance can move between the groups.
    strength : DataArray (block, component)
        The squared length of the loadings in units of noise, as a multiple of what noise alone
        would produce. NaN where the component does not load.
    collapsed : DataArray (block, component)
        Where `strength` is below 1.
    """

    angles: xr.DataArray
    dependent: xr.DataArray
    strength: xr.DataArray
    collapsed: xr.DataArray

    @property
    def ok(self) -> bool:
        """Whether nothing is dependent or collapsed."""
        return not (self.dependent.any() or self.collapsed.any())

    @property
    def warnings(self) -> list[str]:
        """What is wrong and what to try, in words."""
        messages = []
        blocks = self.strength["block"].values
        components = self.strength["component"].values
        for k, g in np.argwhere(self.dependent.values):
            messages.append(
                f"In block {quote(blocks[k])}, the loadings of group "
                f"{quote(self.dependent['group'].values[g])} lie {self.angles.values[k, g, 0]:.0f} "
                "degrees from the block's others, so the data hardly determine how its variance "
                "splits between them. Interpret their sum, or lower a rank."
            )
        collapsed = self.collapsed.values
        everywhere = (collapsed | np.isnan(self.strength.values)).all(axis=0)
        if everywhere.any():
            messages.append(
                f"Collapsed to no more than noise would give: {listing(components[everywhere])}. "
                "Lower the ranks."
            )
        for c in np.flatnonzero(collapsed.any(axis=0) & ~everywhere):
            messages.append(
                f"{quote(components[c])} has collapsed in {listing(blocks[collapsed[:, c]])}, so "
                "it is shared by fewer blocks than declared. Move it to partial_ranks or "
                "individual_ranks."
            )
        return messages

    def _summary(self) -> Summary:
        table = [["block", "smallest angle", "weakest component", "its strength"]]
        for block, angles, strength in zip(
            self.strength["block"].values, self.angles.values, self.strength.values, strict=True
        ):
            row = [str(block), "-", "-", "-"]
            if np.isfinite(angles).any():
                row[1] = f"{np.nanmin(angles):.0f} degrees"
            if np.isfinite(strength).any():
                weakest = np.nanargmin(strength)
                row[2:] = self.strength["component"].values[weakest], f"{strength[weakest]:.1f}"
            table.append(row)
        verdict = "No sign of trouble." if self.ok else "Parts of this fit are not determined."
        return Summary("Identifiability", [verdict], table, warnings=self.warnings)


def assess(state: State) -> Identifiability:
    structure = state.structure
    shared = [group for group in structure.groups if group.kind != "individual"]
    longest = max((group.rank for group in shared), default=0)
    angles = np.full((len(structure.names), len(shared), longest), np.nan)
    dependent = np.zeros(angles.shape[:2], dtype=bool)
    strength = _strength(state)
    for k, part in enumerate(state.preprocessing.slices):
        loadings = state.parameters.loadings[part]
        noise = state.parameters.noise[part]
        white = loadings / np.sqrt(noise)[:, None]
        if not state.isotropic[k]:  # a variance at its floor would dominate in units of noise
            loadings = loadings / np.sqrt(noise + np.square(loadings).sum(axis=1))[:, None]
        for g, group in enumerate(shared):
            members = np.array(structure.component_groups) == group.label
            own = members & (strength[k] >= 1)
            rest = ~members & (strength[k] >= 1)
            if own.any() and rest.any():
                between = subspace_angles(loadings[:, own], loadings[:, rest])
                angles[k, g, : len(between)] = np.degrees(between[::-1])
                weakest = np.linalg.svd(white[:, own | rest], compute_uv=False)[-1] ** 2
                weak = weakest < _noise_edge(len(noise), state.block_sizes[k])
                dependent[k, g] = angles[k, g, 0] < (_IF_WEAK if weak else _ALWAYS)
    axes = {"block": structure.names, "group": [group.label for group in shared]}
    return Identifiability(
        labelled(angles, "angles", **axes, angle=np.arange(1, longest + 1)),
        labelled(dependent, "dependent", **axes),
        with_components(strength, structure, "strength", block=structure.names),
        with_components(strength < 1, structure, "collapsed", block=structure.names),
    )


def _strength(state: State) -> Array:
    """Each component must beat noise over all its blocks together, and in each one of them."""
    mask = state.structure.mask
    steps = state.preprocessing
    squares = np.square(state.parameters.loadings) / state.parameters.noise[:, None]
    size = np.array([squares[part].sum(axis=0) for part in steps.slices])
    p = np.array(steps.n_features)[:, None]
    n = np.array(state.block_sizes)[:, None]
    together = size.sum(axis=0) / _noise_edge((p * mask).sum(axis=0), (n * mask).max(axis=0))
    # Noise regressed on scores that other blocks determine gives a chi-squared variable.
    alone = size / ((p + 3 * np.sqrt(2 * p)) / n)
    return np.where(mask, np.minimum(together, alone), np.nan)


def _noise_edge(p: Array | int, n: Array | int) -> Array:
    """The variance that a component fitted to unit noise can reach."""
    edge: Array = largest_noise(p, n, margin=2) / n - 1
    return edge
