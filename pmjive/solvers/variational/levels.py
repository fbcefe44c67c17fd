"""The test of sharing between people and within them, with the person as the unit.

Within people, the test of `sharing` is run on each row's deviation from its person's mean. Between
people it is run on those means. But what two blocks share at one visit also enters the means. So
each direction of the means is tested within people too. If it is shared there, it counts as shared
between people only if it is also found, with the same sign, between one block's rows and the other
block's at the same person's *other* visits. Its p-value is then the larger of the two (an
intersection-union test; Berger, 1982).
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy import sparse

from pmjive.components.random_matrix import spectrum
from pmjive.data.subjects.overlap import FEWEST
from pmjive.model import constants
from pmjive.solvers.variational import sharing
from pmjive.solvers.variational.sharing import Direction, Flips, Sharing, directions
from pmjive.support.types import Array


class _People:
    def __init__(self, person: Array) -> None:
        self.person = person
        rows = np.arange(len(person))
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
        own = values * has[:, None]
        number = self.sizes(has)[self.person] - has
        return ((self.members @ own)[self.person] - own) / number.clip(1)[:, None], number > 0


def by_level(
    residuals: Sequence[Array], has: Array, design: Array, person: Array, seed: int = 0
) -> list[Sharing]:
    """`residuals` are each block's on the `design`, with 0 where missing."""
    people = _People(person)
    between = []
    within = []
    for block, there in zip(residuals, has.T, strict=True):
        n_people = int((people.sizes(there) > 0).sum())
        n_terms = spectrum(people.means(design, there))[1].shape[1]
        between.append(block @ _axes(people.means(block, there), n_people - n_terms))
        within.append(block @ _axes(people.deviations(block, there), there.sum() - n_people))
    pairs = list(combinations(range(len(residuals)), 2))
    flips = sharing.flips_for(2 * len(pairs), seed)
    tests: list[Sharing] = []
    for a, b in pairs:
        pair = _Pair(people, (has[:, a], has[:, b]), design, flips)
        stable = pair.of_means(between[a], between[b])
        changing = pair.of_deviations(within[a], within[b])
        stable, along = pair.by_level(stable, between[a], between[b])
        if len(_passed(along)) > len(_passed(changing)):
            changing = [*_passed(along), *changing[len(_passed(changing)) :]]
        means = [people.means(residuals[k], has[:, k])[pair.everyone] for k in (a, b)]
        moves = [people.deviations(residuals[k], pair.both)[pair.repeats] for k in (a, b)]
        twins = _twins(_patterns(means, stable), _patterns(moves, changing))
        first = len(tests)
        n_people = int(pair.everyone.sum())
        tests += [Sharing(-1, a, b, n_people, x.correlation, x.p, np.nan) for x in stable]
        n_people = len(np.unique(person[pair.repeats]))
        for i, each in enumerate(changing):
            twin = first + twins[i] if i in twins else -1
            tests.append(Sharing(-1, a, b, n_people, *each[:2], np.nan, "within", twin))
    return sharing.with_rates(tests)


class _Pair:
    """The tests of two blocks. Their scores x and y are by row, and exist where `has` says."""

    def __init__(
        self, people: _People, has: tuple[Array, Array], design: Array, flips: Flips
    ) -> None:
        self.people = people
        self.has = has
        self.design = design
        self.flips = flips
        self.both = has[0] & has[1]
        self.fixed = people.means(design, has[0] | has[1])
        self.everyone = (people.sizes(has[0]) > 0) & (people.sizes(has[1]) > 0)
        self.repeats = self.both & (people.sizes(self.both)[people.person] > 1)

    def of_means(self, x: Array, y: Array) -> list[Direction]:
        first, second = self._means(x, y)
        return directions(
            first, second, self.fixed[self.everyone], np.flatnonzero(self.everyone), self.flips
        )

    def of_deviations(self, x: Array, y: Array) -> list[Direction]:
        """None, if too few people have both blocks twice."""
        units = self.people.person[self.repeats]
        if len(np.unique(units)) < FEWEST:
            return []
        x, y, d = (self.people.deviations(z, self.both)[self.repeats] for z in (x, y, self.design))
        return directions(x, y, d, units, self.flips)

    def by_level(
        self, of_means: list[Direction], x: Array, y: Array
    ) -> tuple[list[Direction], list[Direction]]:
        """The directions of the means with their p-values between people, and within them.

        The latter are doubled, since they are a second chance to find sharing within people. Where
        it cannot be tested, the other visits decide; and without those, the means.
        """
        others, rows = self.people.others(y, self.has[1])
        rows = rows & self.has[0]
        units = self.people.person[rows]
        if len(np.unique(units)) < FEWEST:
            return of_means, []
        crossed = directions(x[rows], others[rows], self.fixed[units], units, self.flips)
        between = list[Direction]()
        within = list[Direction]()
        for each in _passed(of_means):
            pairs = zip(self._means(x, y), each.variates, strict=True)
            u, v = (np.linalg.lstsq(z, s)[0][:, None] for z, s in pairs)
            along = [z._replace(p=min(2 * z.p, 1)) for z in self.of_deviations(x @ u, y @ v)]
            within += along
            if _passed(along) or not along:
                agrees = len(crossed) > 0 and np.vdot(x[rows] @ u, others[rows] @ v) > 0
                each = each._replace(p=max(each.p, crossed.pop(0).p) if agrees else 1.0)
            between.append(each)
        between = sorted(between + of_means[len(between) :], key=lambda each: each.p)
        return between[: len(_passed(between)) + 1], within

    def _means(self, x: Array, y: Array) -> list[Array]:
        pairs = zip((x, y), self.has, strict=True)
        return [self.people.means(z, there)[self.everyone] for z, there in pairs]


def _passed(tested: Sequence[Direction]) -> list[Direction]:
    return [each for each in tested if each.p <= constants.LEVEL]


def _axes(values: Array, degrees: int) -> Array:
    """(feature, axis): those of `sharing.principal_scores`."""
    if degrees < 2 or not values.any():
        return np.zeros((values.shape[1], 0))
    scores = sharing.principal_scores(values, degrees)
    axes: Array = values.T @ scores / np.square(scores).sum(axis=0)
    return axes


def _patterns(blocks: Sequence[Array], tested: Sequence[Direction]) -> Array:
    """(direction, feature): unit vectors over both blocks, for the directions that passed."""
    rows = [
        np.concatenate([z.T @ s for z, s in zip(blocks, each.variates, strict=True)])
        for each in _passed(tested)
    ]
    return np.reshape([x / np.linalg.norm(x) for x in rows], (-1, sum(z.shape[1] for z in blocks)))


def _twins(between: Array, within: Array) -> dict[int, int]:
    """For each direction within people that lies mostly in the span of those between people, the
    nearest one of them. The two are then one component, which is shared at both levels.
    """
    share_inside = np.square(within @ spectrum(between.T)[1]).sum(axis=1)
    cosines = within @ between.T
    left = list(range(len(between)))
    twins = {}
    for i in np.flatnonzero(share_inside > 0.5)[: len(left)]:
        twins[int(i)] = left.pop(int(np.abs(cosines[i, left]).argmax()))
    return twins
