"""The test of sharing between people and within them, with the person as the unit.

Within people, the test of `sharing` is run on each row's deviation from its person's mean. Between
people it is run on those means. But what two blocks share at one visit also enters the means. So a
direction counts as shared between people only if it is also found between one block's rows and the
other block's at the same person's *other* visits, with the same sign. Its p-value is the larger of
the two (an intersection-union test; Berger, 1982).
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy import sparse

from pmjive.components.random_matrix import spectrum
from pmjive.data.subjects.overlap import FEWEST
from pmjive.model import constants
from pmjive.solvers.variational import sharing
from pmjive.solvers.variational.sharing import Direction, Sharing, directions
from pmjive.support.types import Array


class _People:
    def __init__(self, person: Array) -> None:
        self.person, rows = person, np.arange(len(person))
        self.members = sparse.csr_array((np.ones(len(rows)), (person, rows)))

    def sizes(self, has: Array) -> Array:
        sizes: Array = self.members @ has
        return sizes

    def means(self, values: Array, has: Array) -> Array:
        """(person, column), over the rows that `has` marks; 0 for a person with none."""
        means: Array = self.members @ (values * has[:, None]) / self.sizes(has).clip(1)[:, None]
        return means

    def deviations(self, values: Array, has: Array) -> Array:
        left: Array = (values - self.means(values, has)[self.person]) * has[:, None]
        return left

    def others(self, values: Array, has: Array) -> tuple[Array, Array]:
        """Each row's mean of its person's other rows, and whether there are any."""
        own, number = values * has[:, None], self.sizes(has)[self.person] - has
        return ((self.members @ own)[self.person] - own) / number.clip(1)[:, None], number > 0


def by_level(residuals: Sequence[Array], has: Array, design: Array, person: Array) -> list[Sharing]:
    """`residuals` are each block's on the `design`, with 0 where missing."""
    people, found, between, within = _People(person), list[Sharing](), [], []
    for x, there in zip(residuals, has.T, strict=True):
        sizes = people.sizes(there)
        n, terms = int((sizes > 0).sum()), spectrum(people.means(design, there))[1].shape[1]
        between.append(x @ _axes(people.means(x, there), n - terms))
        within.append(x @ _axes(people.deviations(x, there), there.sum() - n))
    pairs = list(combinations(range(len(residuals)), 2))
    flips = sharing.flips_for(2 * len(pairs))
    for a, b in pairs:
        rows, both = (has[:, a], has[:, b]), has[:, a] & has[:, b]
        everyone = (people.sizes(rows[0]) > 0) & (people.sizes(rows[1]) > 0)
        stable = _between(people, between[a], between[b], rows, everyone, design, flips)
        first, n = len(found), int(everyone.sum())
        found += [Sharing(-1, a, b, n, x.correlation, x.p, np.nan, "between") for x in stable]
        repeats = both & (people.sizes(both)[person] > 1)
        if (n := len(np.unique(person[repeats]))) < FEWEST:
            continue
        x, y, d = (people.deviations(z, both)[repeats] for z in (within[a], within[b], design))
        changing = directions(x, y, np.c_[np.ones(len(d)), d], person[repeats], flips)
        means = [people.means(residuals[k], has[:, k])[everyone] for k in (a, b)]
        moves = [people.deviations(residuals[k], both)[repeats] for k in (a, b)]
        twins = _twins(_patterns(means, stable), _patterns(moves, changing))
        for i, each in enumerate(changing):
            twin = first + twins[i] if i in twins else -1
            found.append(Sharing(-1, a, b, n, each.correlation, each.p, np.nan, "within", twin))
    return sharing.with_rates(found)


def _axes(values: Array, degrees: int) -> Array:
    """(feature, axis): those of `sharing.principal_scores`."""
    if degrees < 2 or not values.any():
        return np.zeros((values.shape[1], 0))
    scores = sharing.principal_scores(values, degrees)
    axes: Array = values.T @ scores / np.square(scores).sum(axis=0)
    return axes


def _between(
    people: _People,
    x: Array,
    y: Array,
    has: tuple[Array, Array],
    everyone: Array,
    design: Array,
    flips: int,
) -> list[Direction]:
    """Where too few people have other visits, as for two blocks at baseline, the means decide."""
    means = [people.means(z, there)[everyone] for z, there in zip((x, y), has, strict=True)]
    fixed = people.means(design, has[0] | has[1])
    found = directions(means[0], means[1], fixed[everyone], np.flatnonzero(everyone), flips)
    others, rows = people.others(y, has[1])
    if len(np.unique(people.person[rows := rows & has[0]])) < FEWEST:
        return found
    x, others, units = x[rows], others[rows], people.person[rows]
    crossed, checked = directions(x, others, fixed[units], units, flips), list[Direction]()
    for each, other in zip(found, crossed, strict=False):
        u, v = (np.linalg.lstsq(z, s)[0] for z, s in zip(means, each.variates, strict=True))
        p = max(each.p, other.p) if (x @ u) @ (others @ v) > 0 else 1.0
        checked.append(each._replace(p=p))
        if p > constants.LEVEL:
            break
    return checked


def _patterns(blocks: Sequence[Array], found: Sequence[Direction]) -> Array:
    """(direction, feature): unit vectors over both blocks, for the directions that passed."""
    rows = [
        np.concatenate([z.T @ s for z, s in zip(blocks, each.variates, strict=True)])
        for each in found
        if each.p <= constants.LEVEL
    ]
    return np.reshape([x / np.linalg.norm(x) for x in rows], (-1, sum(z.shape[1] for z in blocks)))


def _twins(between: Array, within: Array) -> dict[int, int]:
    """For each direction within people that lies mostly in the span of those between people, the
    nearest one of them. The two are then one component, which is shared at both levels.
    """
    inside, cosines, found = (
        np.square(within @ spectrum(between.T)[1]).sum(axis=1),
        within @ between.T,
        {},
    )
    left = list(range(len(between)))
    for i in np.flatnonzero(inside > 0.5)[: len(left)]:
        found[int(i)] = left.pop(int(np.abs(cosines[i, left]).argmax()))
    return found
