"""The test of sharing: how many directions two blocks have in common, beyond chance.

Each block is reduced to its own leading principal scores, found without the other block. The first
canonical correlation is taken between all of them, their first third, their first ninth and so on,
on either side, and the statistic is the largest of these, each standardised. If the blocks are
independent, changing the sign of one block's scores for whole units, such as people, leaves that
statistic's distribution as it is; so the p-value is the share of random signs that reach it. A pair
of directions that passes is regressed out, and the rest are tested again.
"""

from collections.abc import Sequence
from functools import lru_cache
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from scipy.stats import false_discovery_control

from pmjive.backend.ops import moments_by_class, sums_by_class
from pmjive.components.random_matrix import above_noise, spectrum
from pmjive.model import constants
from pmjive.support.types import Array

# More units than this change their signs in groups, which is as valid and bounds the cost.
_GROUPS = 256
# Signs in the first round: enough for most tests that fail to reach their ten.
_FIRST_ROUND = 100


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


class Adjustment(NamedTuple):
    """The least-squares fit of a design and of a mean for each site, at a linear cost in those."""

    site: Array  # (row): numbered without gaps
    basis: Array  # (row, axis): orthonormal, and spanning the design within sites

    @classmethod
    def of(cls, design: Array, site: Array | None = None) -> "Adjustment":
        if site is None:
            site = np.zeros(len(design), dtype=int)
        means_alone = cls(np.unique(site, return_inverse=True)[1], np.zeros((len(design), 0)))
        within = means_alone.residuals(design)
        varies = np.square(within).sum(axis=0) > 1e-10 * np.square(design).sum(axis=0)
        return means_alone._replace(basis=spectrum(within[:, varies])[1])

    @property
    def leverage(self) -> Array:
        return np.asarray(1 / np.bincount(self.site)[self.site] + np.square(self.basis).sum(axis=1))

    def residuals(self, values: Array) -> Array:
        sizes = np.bincount(self.site)
        means = sums_by_class(values, self.site, len(sizes)) / sizes[:, None]
        return _without(values - means[self.site], self.basis)


def principal_scores(values: Array, degrees: int) -> Array:
    """(row, axis): those above the noise and a few more, at the size of their singular values.

    Chance correlations stay small while the axes number about the root of the subjects. So a block
    with no more features than that keeps all, and none keeps more than twice as many.
    """
    p = values.shape[1]
    root = int(np.sqrt(max(degrees, 0)))

    def number(squares: Array) -> int:
        above = p if p <= root else above_noise(squares, p, degrees, constants.SPARE_AXES)
        return min(above, 2 * root)

    squares, scores = spectrum(values, number)
    return np.asarray(scores * np.sqrt(squares))


def pairwise(
    scores: Sequence[Array],
    has: Array,
    design: Array,
    units: Array | None = None,
    seed: int = 0,
    site: Array | None = None,
) -> list[Sharing]:
    """For each pair of blocks, the directions that pass and then the first that does not.

    `scores` are each block's `principal_scores`, and `has` (row, block) says where they exist. The
    q-values are Benjamini and Hochberg's, over all pairs.
    """
    pairs = list(combinations(range(len(scores)), 2))
    units = np.arange(len(has)) if units is None else units
    flips = flips_for(len(pairs), seed)
    tests = []
    for a, b in pairs:
        both = has[:, a] & has[:, b]
        x = scores[a][both]
        y = scores[b][both]
        tested = directions(
            x, y, design[both], units[both], flips, None if site is None else site[both]
        )
        tests += [Sharing(-1, a, b, int(both.sum()), r, p, np.nan) for r, p, _ in tested]
    return with_rates(tests)


def flips_for(n_tests: int, seed: int) -> Flips:
    """One test among many must be able to pass, even if each adds a second p-value."""
    return Flips(max(constants.FLIPS, int(2 * n_tests / constants.LEVEL)), seed)


def with_rates(tests: Sequence[Sharing]) -> list[Sharing]:
    rates = false_discovery_control([test.p for test in tests]) if tests else []
    return [test._replace(q=float(q)) for test, q in zip(tests, rates, strict=True)]


def directions(
    x: Array, y: Array, design: Array, units: Array, flips: Flips, site: Array | None = None
) -> list[Direction]:
    """Each direction's correlation and p-value, which never falls below an earlier one's.

    With directions regressed out, fewer are left to correlate by chance. So the first null
    distribution errs on the safe side for later ones, and is drawn again only where one fails it.
    """
    if not x.size or not y.size:
        return []
    adjustment = Adjustment.of(design, site)
    x = adjustment.residuals(_winsorised(x))
    y = adjustment.residuals(_winsorised(y))
    # Residuals on a design correlate more by chance than their signs alone would say.
    kept = 1 - adjustment.leverage
    degrees = round(kept.sum())
    tested: list[Direction] = []
    null = None
    for _ in range(min(x.shape[1], y.shape[1], degrees - 1)):
        a = spectrum(x)[1]
        b = spectrum(y)[1]
        if not a.size or not b.size:
            break
        scale = np.sqrt(kept @ kept * (degrees - len(tested))) / degrees
        cross = a.T @ b
        if null is None or null.p_value(null.fisher(cross[None]) * scale)[0] > constants.LEVEL:
            null = _Null(a, b, units, scale, flips)
        p, (n_first, n_second) = null.p_value(null.fisher(cross[None]) * scale)
        u, correlations, v = np.linalg.svd(cross[:n_first, :n_second])
        first = a[:, :n_first] @ u[:, :1]
        second = b[:, :n_second] @ v[:1].T
        p_so_far = max(p, tested[-1].p if tested else 0)
        tested.append(Direction(float(correlations[0]), p_so_far, (first[:, 0], second[:, 0])))
        if p > constants.LEVEL:
            break
        # Each side loses all that it has of the other's direction, also beyond its first few axes.
        x = _without(x, spectrum(a @ (a.T @ second))[1])
        y = _without(y, spectrum(b @ (b.T @ first))[1])
    return tested


class _Null:
    """The statistic under random signs, for orthonormal scores `a` and `b`.

    Drawing stops early once ten signs have reached the data's statistic (Besag and Clifford, 1991).
    """

    def __init__(self, a: Array, b: Array, units: Array, scale: float, flips: Flips) -> None:
        thirds = [np.unique(-(-z.shape[1] // 3 ** np.arange(6))) for z in (a, b)]
        self.grid = list(product(*thirds))
        # Sorting the units by their own data makes the result the same for any order of the rows.
        units = np.unique(units, return_inverse=True)[1]
        order = np.argsort(np.bincount(units, np.square(a).sum(axis=1) * np.square(b).sum(axis=1)))
        groups = np.argsort(order)[units] % _GROUPS
        n_groups = int(groups.max()) + 1
        parts = moments_by_class(a, b, groups, n_groups).reshape(n_groups, -1)
        observed = self.fisher((a.T @ b)[None]) * scale
        signs = _signs(flips, len(parts))
        self.drawn = np.zeros((0, len(self.grid)))
        while len(self.drawn) < flips.number:
            # Each round doubles the signs, so a test that passes needs few rounds.
            some = signs[len(self.drawn) : max(2 * len(self.drawn), _FIRST_ROUND)]
            crosses = (some @ parts).reshape(len(some), a.shape[1], b.shape[1])
            self.drawn = np.vstack([self.drawn, self.fisher(crosses)])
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
        test. With one axis on either side it is a length.
        """
        correlations = np.empty((len(crosses), len(self.grid)))
        for i, (n_first, n_second) in enumerate(self.grid):
            corner = crosses[:, :n_first, :n_second]
            if min(n_first, n_second) == 1:
                correlations[:, i] = np.sqrt(np.einsum("iab,iab->i", corner, corner))
                continue
            corner = np.ascontiguousarray(corner if n_first <= n_second else corner.mT)
            gram = corner @ corner.mT.copy()
            square = gram @ gram
            fourth = square @ square
            low, high = (np.einsum("iab,iab->i", x, x) for x in (square, fourth))
            correlations[:, i] = (high / (low + 1e-300)) ** (1 / 8)
        return np.arctanh(correlations.clip(0, 1 - 1e-9))


@lru_cache(maxsize=2)
def _signs(flips: Flips, n_groups: int) -> Array:
    """(flip, group). Every test of a fit takes the same, and drawing them costs more than using."""
    rng = np.random.default_rng(flips.seed)
    return 2.0 * rng.integers(2, size=(flips.number, n_groups)) - 1


def _without(values: Array, axes: Array) -> Array:
    left: Array = values - axes @ (axes.T @ values)
    return left


def _winsorised(scores: Array) -> Array:
    scores = scores - np.median(scores, axis=0)
    limit = constants.WINSOR * np.quantile(np.abs(scores), 0.9, axis=0)
    clipped: Array = scores.clip(-limit, limit)
    return clipped
