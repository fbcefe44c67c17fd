"""The test of sharing: how many directions two blocks have in common, beyond chance.

Each block is reduced to its own leading principal scores, found without the other block. The first
canonical correlation is taken between all of them, their first third, their first ninth and so on,
on either side, and the statistic is the largest of these, each standardised. If the blocks are
independent, changing the sign of one block's scores for whole units, such as people, leaves that
statistic's distribution as it is; so the p-value is the share of random signs that reach it. A pair
of directions that passes is regressed out, and the rest are tested again.
"""

from collections.abc import Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy.stats import false_discovery_control

from pmjive.components.random_matrix import above_noise, spectrum
from pmjive.model import constants
from pmjive.support.types import Array

# More units than this change their signs in groups, which is as valid and bounds the cost.
_GROUPS = 256


class Sharing(NamedTuple):
    """One pair of directions, in two blocks."""

    component: int  # the one that it was named as, or -1
    first: int
    second: int
    n_subjects: int
    correlation: float
    p: float
    q: float
    level: str = "between"  # people, or "within" them
    twin: int = -1  # the position of a test between people that found the same direction


class Flips(NamedTuple):
    """The random signs of a test."""

    number: int
    seed: int


class Direction(NamedTuple):
    correlation: float
    p: float
    variates: tuple[Array, Array]  # each side's, by row


def principal_scores(values: Array, degrees: int) -> Array:
    """(row, axis): those above the noise and a few more, at the size of their singular values.

    Chance correlations stay small while the axes number about the root of the subjects. So a block
    with no more features than that keeps all, and none keeps more than twice as many.
    """
    p, root = values.shape[1], int(np.sqrt(max(degrees, 0)))

    def number(squares: Array) -> int:
        above = p if p <= root else above_noise(squares, p, degrees, constants.SPARE_AXES)
        return min(above, 2 * root)

    squares, scores = spectrum(values, number)
    found: Array = scores * np.sqrt(squares)
    return found


def pairwise(
    scores: Sequence[Array], has: Array, design: Array, units: Array | None = None, seed: int = 0
) -> list[Sharing]:
    """For each pair of blocks, the directions that pass and then the first that does not.

    `scores` are each block's `principal_scores`, and `has` (row, block) says where they exist. The
    q-values are Benjamini and Hochberg's, over all pairs.
    """
    pairs = list(combinations(range(len(scores)), 2))
    units = np.arange(len(has)) if units is None else units
    flips, found = flips_for(len(pairs), seed), []
    for a, b in pairs:
        both = has[:, a] & has[:, b]
        figures = directions(scores[a][both], scores[b][both], design[both], units[both], flips)
        found += [Sharing(-1, a, b, int(both.sum()), r, p, np.nan) for r, p, _ in figures]
    return with_rates(found)


def flips_for(n_tests: int, seed: int) -> Flips:
    """One test among many must be able to pass, even if each adds a second p-value."""
    return Flips(max(constants.FLIPS, int(2 * n_tests / constants.LEVEL)), seed)


def with_rates(found: Sequence[Sharing]) -> list[Sharing]:
    rates = false_discovery_control([x.p for x in found]) if found else []
    return [x._replace(q=float(q)) for x, q in zip(found, rates, strict=True)]


def directions(x: Array, y: Array, design: Array, units: Array, flips: Flips) -> list[Direction]:
    """Each direction's correlation and p-value, which never falls below an earlier one's.

    With directions regressed out, fewer are left to correlate by chance. So the first null
    distribution errs on the safe side for later ones, and is drawn again only where one fails it.
    """
    if not x.size or not y.size:
        return []
    fixed, found, null = spectrum(design)[1], list[Direction](), None
    x, y = (_without(_winsorised(z), fixed) for z in (x, y))
    # Residuals on a design correlate more by chance than their signs alone would say.
    kept = 1 - np.square(fixed).sum(axis=1)
    for _ in range(min(x.shape[1], y.shape[1], len(x) - fixed.shape[1] - 1)):
        a, b = spectrum(x)[1], spectrum(y)[1]
        if not a.size or not b.size:
            break
        scale = np.sqrt(kept @ kept * (kept.sum() - len(found))) / kept.sum()
        if null is None or null.p_value(null.fisher((a.T @ b)[None]) * scale)[0] > constants.LEVEL:
            null = _Null(a, b, units, scale, flips)
        p, (d, e) = null.p_value(null.fisher((a.T @ b)[None]) * scale)
        u, correlations, v = np.linalg.svd(a[:, :d].T @ b[:, :e])
        s, t = a[:, :d] @ u[:, :1], b[:, :e] @ v[:1].T
        p_so_far = max(p, found[-1].p if found else 0)
        found.append(Direction(float(correlations[0]), p_so_far, (s[:, 0], t[:, 0])))
        if p > constants.LEVEL:
            break
        # Each side loses all that it has of the other's direction, also beyond its first few axes.
        x, y = _without(x, spectrum(a @ (a.T @ t))[1]), _without(y, spectrum(b @ (b.T @ s))[1])
    return found


class _Null:
    """The statistic under random signs, for orthonormal scores `a` and `b`.

    Drawing stops early once ten signs have reached the data's statistic (Besag and Clifford, 1991).
    """

    def __init__(self, a: Array, b: Array, units: Array, scale: float, flips: Flips) -> None:
        thirds = [np.unique(-(-z.shape[1] // 3 ** np.arange(6))) for z in (a, b)]
        self.grid, rng = list(product(*thirds)), np.random.default_rng(flips.seed)
        # Sorting the units by their own data makes the result the same for any order of the rows.
        units = np.unique(units, return_inverse=True)[1]
        order = np.argsort(np.bincount(units, np.square(a).sum(axis=1) * np.square(b).sum(axis=1)))
        groups = np.argsort(order)[units] % _GROUPS
        parts = np.array([a[groups == g].T @ b[groups == g] for g in range(groups.max() + 1)])
        self.drawn, observed = np.zeros((0, len(self.grid))), self.fisher((a.T @ b)[None]) * scale
        while len(self.drawn) < flips.number:
            signs = rng.choice([-1.0, 1.0], (min(100, flips.number - len(self.drawn)), len(parts)))
            self.drawn = np.vstack([self.drawn, self.fisher(np.tensordot(signs, parts, 1))])
            if self.p_value(observed)[0] * (len(self.drawn) + 1) > 10.5:
                break

    def p_value(self, observed: Array) -> tuple[float, tuple[int, int]]:
        """Also the numbers of axes at which the statistic is largest."""
        every = np.vstack([observed, self.drawn])
        deviates = (every - self.drawn.mean(axis=0)) / (self.drawn.std(axis=0) + 1e-9)
        largest = deviates.max(axis=1)
        return float(np.mean(largest >= largest[0] - 1e-6)), self.grid[deviates[0].argmax()]

    def fisher(self, crosses: Array) -> Array:
        """(matrix, point of the grid): Fisher's transform of the first canonical correlation.

        Four steps of the power method come close enough to it, since any statistic gives a valid
        test.
        """
        found = np.empty((len(crosses), len(self.grid)))
        for i, (d, e) in enumerate(self.grid):
            corner = np.ascontiguousarray(crosses[:, :d, :e] if d <= e else crosses[:, :d, :e].mT)
            gram = corner @ corner.mT.copy()
            powers = (square := gram @ gram), square @ square
            low, high = (np.einsum("iab,iab->i", x, x) for x in powers)
            found[:, i] = (high / (low + 1e-300)) ** (1 / 8)
        return np.arctanh(found.clip(0, 1 - 1e-9))


def _without(values: Array, axes: Array) -> Array:
    left: Array = values - axes @ (axes.T @ values)
    return left


def _winsorised(scores: Array) -> Array:
    scores = scores - np.median(scores, axis=0)
    limit = constants.WINSOR * np.quantile(np.abs(scores), 0.9, axis=0)
    clipped: Array = scores.clip(-limit, limit)
    return clipped
