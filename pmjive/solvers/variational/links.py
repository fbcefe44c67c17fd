"""Sharing must beat chance: a test for each factor and each pair of the blocks that it loads on.

Each block has principal directions of its own, found without the other. A factor's scores are
projected on either block's, and the two projections correlated. However the factor was fitted,
that cannot exceed the two spaces' largest canonical correlation, whose law under independence is
known. Stronger shared factors are taken out first, which leaves the next fewer ways to be lucky.
After the first, a factor also passes if the remaining canonical correlations together beat chance
and its own is nearly the largest of them.
"""

from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.stats import false_discovery_control

from pmjive.solvers.variational import chance
from pmjive.solvers.variational.growth import spectrum
from pmjive.support.types import Array

#: The false-discovery rate among the links that are kept.
LEVEL = 0.05
_NEARLY = 0.8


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
        """`blocks` are standardised, 0 where missing; the design has `used` degrees of freedom."""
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
        rates = false_discovery_control(np.array([link.p for link in links]))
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
        steps, free = list(chance.rungs(*cross.shape)), n - self.used
        dims, tops = np.array(steps).T, np.zeros((2, len(steps), len(shared)))
        tops[1] = 1
        for i, (d, e) in enumerate(steps):
            canonical = np.linalg.svd(cross[:d, :e], compute_uv=False)
            figures = np.array([canonical, chance.p_of_the_rest(canonical, d, e, free)])
            tops[:, i, : len(canonical)] = figures[:, : len(shared)]
        # For each rung, the inner products of the factors' projections on either side, and across.
        grams = [
            np.array([x[:d].T @ x[:d] for d in sizes]) for x, sizes in zip(along, dims, strict=True)
        ]
        across = np.array([along[0][:d].T @ cross[:d, :e] @ along[1][:e] for d, e in steps])
        left, links = list(range(len(shared))), list[Link]()
        for j in range(len(shared)):
            lengths = np.abs(grams[0][:, left, left] * grams[1][:, left, left])
            r = np.where(lengths > 1e-12, across[:, left, left], 0) / np.sqrt(lengths + 1e-300)
            usable = dims.min(axis=0) > j
            sizes = dims[:, :, None] - j
            p = chance.p_value(np.maximum(r, 0) ** 2, sizes[0], sizes[1], np.array(free - j))
            if j:  # the sharing that is left may be spread, and this factor must hold its part
                top, rest = tops[:, :, j, None]
                p = 2 * np.minimum(p, np.where(r > _NEARLY * top, rest, 1.0))
            p = np.where(usable[:, None], p, 2.0)
            least = p <= p.min() * (1 + 1e-9)
            rung, best = np.unravel_index(np.where(least, r, -2).argmax(), p.shape)
            c = left.pop(best)
            adjusted = min(p[rung, best] * max(usable.sum(), 1), 1.0)
            links.append(Link(int(shared[c]), a, b, n, float(r[rung, best]), float(adjusted)))
            for gram, view in zip(grams, (across, across.mT), strict=True):
                part = gram[:, :, c, None] / (gram[:, c, c, None, None] + 1e-12)
                view -= part * view[:, None, c]
                gram -= part * gram[:, None, c]
        return links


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
