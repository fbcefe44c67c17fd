"""For each row, the subjects that its blocks fit best, by a fit that has not seen that row."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from pmjive.data.subjects import history
from pmjive.data.subjects.cohort import Cohort
from pmjive.estimates.state import State
from pmjive.screening import variates
from pmjive.screening.comparison import Comparison
from pmjive.support.types import Array

#: A priori, the share of rows with each kind of error. `assignment` learns it from there.
RATE = 0.01
# A subject who is not among so many best matches of a row could not be named with any confidence.
_CANDIDATES = 20
# Rows of each fold that are compared among themselves, to calibrate the evidence.
_SAMPLED_ROWS = 300
# Pairs are compared about this many at a time.
_PAIRS = 2**21
_WEIGHTS = np.linspace(0.001, 1, 21)
_REJECTED = 1.92  # half of chi-squared's 95% point


class Evidence(NamedTuple):
    """Log likelihood ratios against a stranger, for one set of blocks. A *slot* is a subject's
    place for them; the first slots are the rows' own."""

    blocks: tuple[int, ...]
    rows: Array  # those that have the blocks, in the order of their table
    own: Array  # (one of the rows)
    candidates: Array  # (one of the rows, candidate): other slots
    ratios: Array  # (one of the rows, candidate)
    as_moves: Array  # (one of the rows, candidate): what is added if that row alone has moved
    of_neighbours: Array  # (one of the rows, 2): for the slots of the row before and the row after
    person: Array  # (slot)
    detectable: float  # the share of swaps that would be found


def gathered(fits: Sequence[State], fold: Array, cohort: Cohort) -> list[Evidence]:
    """For each block; and with people, for whole visits too. Each fit lacks its `fold`."""
    singles = [(k,) for k in range(len(cohort.names))]
    found = _of_sets(fits, fold, cohort, cohort.in_memory(), singles)
    if cohort.repeated:
        whole_visit = tuple(range(len(cohort.names)))
        found += _of_sets(fits, fold, cohort, history.with_a_further_visit(cohort), [whole_visit])
    return found


def _of_sets(
    fits: Sequence[State],
    fold: Array,
    cohort: Cohort,
    slots: Cohort,
    sets: Sequence[tuple[int, ...]],
) -> list[Evidence]:
    has = ~np.isnan(slots.whole().values[: cohort.shape[0]])
    has = np.column_stack([has[:, part].any(axis=1) for part in cohort.slices])
    collectors = [_Collector(blocks, _in_order(cohort, has, blocks), slots) for blocks in sets]
    for i, fit in enumerate(fits):
        for collector, each in zip(collectors, variates.of_sets(fit, slots, sets), strict=True):
            collector.add(Comparison(each), np.flatnonzero(fold[collector.rows] == i))
    return [collector.calibrated() for collector in collectors]


def _in_order(cohort: Cohort, has: Array, blocks: tuple[int, ...]) -> Array:
    rows = np.flatnonzero(has[:, blocks].any(axis=1))
    position = cohort.positions[blocks[0]]
    return rows if position is None or len(blocks) > 1 else rows[np.argsort(position[rows])]


class _Collector:
    def __init__(self, blocks: tuple[int, ...], rows: Array, slots: Cohort) -> None:
        self.blocks = blocks
        self.rows = rows
        self.person = slots.person
        shape = len(rows), min(_CANDIDATES, slots.shape[0] - 1)
        self.own = np.zeros(len(rows))
        self.candidates = np.zeros(shape, dtype=int)
        self.ratios = np.zeros(shape)
        self.as_duplicates = np.zeros(shape)
        self.of_neighbours = np.zeros((len(rows), 2))
        self.samples: list[Array] = []

    def add(self, comparison: Comparison, places: Array) -> None:
        """For the rows at these `places`."""
        n_candidates = self.candidates.shape[1]
        for some in np.array_split(places, len(places) * len(self.person) // _PAIRS + 1):
            rows = self.rows[some]
            each = np.arange(len(rows))
            table = np.nan_to_num(comparison.evidence(rows, slice(None)), copy=False)
            self.own[some] = table[each, rows]
            # The slots of a person's other visits were predicted from this very row.
            table[self.person[rows, None] == self.person] = -np.inf
            neighbours = self.rows[(some[:, None] + [-1, 1]) % len(self.rows)]
            self.of_neighbours[some] = table[each[:, None], neighbours]
            best = np.argpartition(table, -n_candidates, axis=1)[:, -n_candidates:]
            self.candidates[some] = best
            self.ratios[some] = table[each[:, None], best]
            self.as_duplicates[some] = comparison.as_duplicates(rows, best)
        sample = self.rows[places[:: len(places) // _SAMPLED_ROWS + 1]]
        table = np.nan_to_num(comparison.evidence(sample, sample))
        same_person = self.person[sample, None] == self.person[sample]
        table[same_person & ~np.eye(len(sample), dtype=bool)] = np.nan
        if len(sample) > 1:
            self.samples.append(table)

    def calibrated(self) -> Evidence:
        """The ratios are multiplied by a weight, since the model is not the truth (temperature
        scaling; Guo et al., 2017).

        It is judged by how well the sampled rows pick out their own slots. Where they all do, that
        says little, so it is the largest weight that a likelihood-ratio test does not reject.
        """
        fits = [sum(_log_likelihood(weight * x) for x in self.samples) for weight in _WEIGHTS]
        weight = _WEIGHTS[np.array(fits) > max(fits) - _REJECTED].max()
        found = [_found_if_swapped(weight * x, len(self.person)) for x in self.samples]
        return Evidence(
            blocks=self.blocks,
            rows=self.rows,
            own=weight * self.own,
            candidates=self.candidates,
            ratios=weight * self.ratios,
            as_moves=self._as_moves(weight),
            of_neighbours=weight * self.of_neighbours,
            person=self.person,
            detectable=float(np.concatenate([[0], *found]).mean()),
        )

    def _as_moves(self, weight: float) -> Array:
        """Its likeness to the slot's own row, less what strangers reach by chance.

        Twins and batches look alike too, so a likeness may only pay for the search among the slots.
        And a stranger's likelihood ratio should average 1 over the slots. Where subjects come in
        clusters it averages more, as the rows that fit their own slots show. One of them, which
        may be the twin of a true duplicate, adds at most 1 to that average.
        """
        log_n = np.log(len(self.person))
        likeness = np.minimum(self.as_duplicates, log_n)
        by_chance = special.logsumexp(weight * self.ratios + likeness, axis=1) - log_n
        by_chance = np.append(by_chance[self.own > 0], 0).clip(max=log_n)
        return np.asarray(likeness - max(special.logsumexp(by_chance) - np.log(len(by_chance)), 0))


def _log_likelihood(table: Array) -> float:
    """Of the diagonal, where each row chooses among the slots; a few rows choose at random."""
    possible = ~np.isnan(table)
    own = special.softmax(np.where(possible, table, -np.inf), axis=1).diagonal()
    return float(np.log((1 - 3 * RATE) * own + 3 * RATE / possible.sum(axis=1)).sum())


def _found_if_swapped(table: Array, n_slots: int) -> Array:
    """For each pair: whether a swap would be likelier than the labels, or than two odd rows."""
    first, second = np.nonzero(np.triu(~np.isnan(table), 1))
    own = table.diagonal()
    as_labelled = np.logaddexp(np.nan_to_num(table), np.log(RATE))
    odds = own[first] + own[second] - as_labelled[first, second] - as_labelled[second, first]
    return np.asarray(odds + np.log(RATE / n_slots) > 0)
