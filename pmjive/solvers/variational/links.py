"""Sharing must beat chance: a test for each factor and each pair of the blocks that it loads on.

Each block has principal directions of its own, found without the other. A factor's scores are
projected on either block's, and the two projections correlated. However the factor was fitted,
that cannot exceed the two spaces' largest canonical correlation, whose law under independence is
known. Stronger shared factors are taken out first, which leaves the next fewer ways to be lucky.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from pmjive.solvers.variational import chance
from pmjive.solvers.variational.growth import spectrum
from pmjive.support.types import Array

#: The false-discovery rate among the links that are kept.
LEVEL = 0.05


class Link(NamedTuple):
    factor: int
    first: int
    second: int
    n_subjects: int
    correlation: float
    p: float
    q: float = np.nan


class Sharing(NamedTuple):
    """A test's outcome, as it is reported."""

    component: int  # the nearest in the final structure, or -1 if the link was not kept
    first: int
    second: int
    n_subjects: int
    correlation: float
    p: float
    q: float


class Tester:
    def __init__(self, blocks: list[Array], has: Array, used: int) -> None:
        """`blocks` are standardised, 0 where missing; `used` degrees of freedom went to the design."""
        self.has, self.used = has, used
        self.directions = []
        for values, present in zip(blocks, has.T, strict=True):
            leading = spectrum(values[present])[1][:, : max(present.sum() // 3, 1)]
            self.directions.append(np.zeros((len(values), min(leading.shape[1], 200))))
            self.directions[-1][present] = leading[:, :200]

    def test(self, scores: Array, mask: Array) -> list[Link]:
        links = [
            link
            for a, b in combinations(range(len(mask)), 2)
            for link in self._pair(
                scores, np.flatnonzero(mask[a] & mask[b]), a, b, mask.sum(axis=1)
            )
        ]
        rates = chance.false_discovery_rates(np.array([link.p for link in links]))
        return [link._replace(q=float(q)) for link, q in zip(links, rates, strict=True)]

    def _pair(self, scores: Array, shared: Array, a: int, b: int, ranks: Array) -> list[Link]:
        both = self.has[:, a] & self.has[:, b]
        n = int(both.sum())
        if not len(shared) or n < self.used + 5:
            return [Link(int(c), a, b, n, np.nan, 1.0) for c in shared]
        bases = []
        for k in (a, b):
            some = self.directions[k][both, : min(3 * ranks[k] + 20, max(n // 3, 1))]
            bases.append(np.linalg.qr(chance.tempered(some))[0])
        cross, along = bases[0].T @ bases[1], [x.T @ scores[both][:, shared] for x in bases]
        steps = list(chance.rungs(*cross.shape))
        sides = [[along[0][:d].copy(), along[1][:e].copy()] for d, e in steps]
        dims, left, links = np.array(steps).T, list(range(len(shared))), []
        for j in range(len(shared)):
            r = np.array(
                [_correlations(x[:, left], cross[: len(x), : len(y)], y[:, left]) for x, y in sides]
            )
            usable = dims.min(axis=0) > j
            p = chance.p_value(
                np.maximum(r, 0) ** 2, *(dims[:, :, None] - j), np.array(n - self.used - j)
            )
            p = np.where(usable[:, None], p, 1.0)
            rung, best = np.unravel_index(np.argmin(p - 1e-300 * r), p.shape)
            c = left.pop(best)
            adjusted = min(p[rung, best] * max(usable.sum(), 1), 1.0)
            links.append(Link(int(shared[c]), a, b, n, float(r[rung, best]), float(adjusted)))
            for x in (x for pair in sides for x in pair):
                x -= np.outer(x[:, c], x[:, c] @ x / (x[:, c] @ x[:, c] + 1e-300))
        return links


def _correlations(first: Array, cross: Array, second: Array) -> Array:
    lengths = np.linalg.norm(first, axis=0) * np.linalg.norm(second, axis=0)
    found: Array = np.einsum("dc,dc->c", first, cross @ second) / np.maximum(lengths, 1e-9)
    return found


def split(mask: Array, links: list[Link]) -> tuple[Array, Array]:
    """Break each factor into the sets of blocks that kept links hold together.

    Returns each new factor's source, and their mask.
    """
    kept = np.zeros((mask.shape[1], len(mask), len(mask)), dtype=bool)
    for link in links:
        kept[link.factor, link.first, link.second] = link.q <= LEVEL
    sources, columns = [], []
    for c, loads in enumerate(mask.T):
        part = connected_components(kept[c], directed=False)[1] if loads.sum() > 1 else loads * 0
        for label in np.unique(part[loads]):
            sources.append(c)
            columns.append(loads & (part == label))
    return np.array(sources, dtype=int), np.array(columns, dtype=bool).reshape(-1, len(mask)).T
