"""Whether blocks have enough subjects in common to show that they share anything."""

from collections.abc import Iterator

import numpy as np
from scipy.sparse.csgraph import connected_components

from pmjive.components.structure import Group, Structure
from pmjive.support.messages import count, quote
from pmjive.support.types import Array

FEWEST = 10


def in_common(availability: Array) -> Array:
    """(block, block): the subjects who have some of both."""
    has = (availability > 0).astype(float)
    counts: Array = (has.T @ has).astype(np.int64)
    return counts


def enough(common: Array, ranks: Array) -> Array:
    """(block, block). With no more subjects than components, some correlation is always perfect.

    Blocks that have all of their subjects in common are as linked as they can be.
    """
    sizes = np.diag(common)
    needed = np.maximum(ranks[:, None] + ranks + 3, FEWEST)
    linked: Array = common >= np.minimum(needed, np.maximum(sizes[:, None], sizes))
    return linked


def weak_links(structure: Structure, common: Array) -> Iterator[tuple[Group, int, int]]:
    """Each group whose blocks fall apart for want of subjects, and the best link across the gap."""
    linked = enough(common, structure.mask.sum(axis=1))
    for group in structure.groups:
        inside = np.ix_(group.blocks, group.blocks)
        if linked[inside].all():
            continue
        n_parts, part = connected_components(linked[inside])
        if n_parts > 1:
            across = np.where(part[:, None] != part, common[inside], -1)
            a, b = np.unravel_index(across.argmax(), across.shape)
            yield group, group.blocks[a], group.blocks[b]


def findings(structure: Structure, common: Array) -> list[str]:
    return [
        f"Blocks {quote(structure.names[a])} and {quote(structure.names[b])} have "
        f"{count(int(common[a, b]), 'subject')} in common, too few to show that they share the "
        f"components of group {quote(group.label)}. That sharing is your assumption, not a "
        "finding: check the subjects' labels, or set that rank to 0."
        for group, a, b in weak_links(structure, common)
    ]
