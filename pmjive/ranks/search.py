"""A warm-started local search over the ranks of all groups."""

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from pmjive.components import orientation
from pmjive.components.parameters import Parameters
from pmjive.components.structure import Structure
from pmjive.data.statistics.held import Statistics
from pmjive.data.subjects.overlap import weak_links
from pmjive.ranks.criteria import QUICK, Folds, noise_edge_cost
from pmjive.solvers.search import Options, maximise
from pmjive.support.parallel import each
from pmjive.support.progress import progress
from pmjive.support.types import Array

CRITERIA = ("edge", "bic", "aic", "cv")
MAX_STEPS = 40

# Every neighbour gets a few iterations from the warm start, and the most promising a full fit.
_GLANCE = Options(tol=1.0, max_iter=4)
_SHORTLIST = 6

Blocks = tuple[int, ...]


class Candidate(NamedTuple):
    structure: Structure
    log_likelihood: float
    criteria: dict[str, float]
    parameters: Parameters | None  # dropped once the search has moved on
    step: int = 0


@dataclass(frozen=True, eq=False)
class Judge:
    statistics: Statistics
    n_terms: int
    partial_groups: bool
    folds: Folds | None
    seed: int
    common: Array  # (block, block): subjects

    def __call__(
        self, previous: Candidate | None, structure: Structure, options: Options = QUICK
    ) -> Candidate:
        # Seeded by the ranks, so that the order of the work cannot matter.
        labels = [x for group in structure.groups for x in (*group.blocks, group.rank)]
        rng = np.random.default_rng([self.seed, *labels])
        statistics = self.statistics
        start = None if previous is None else _warm_start(previous, structure, statistics, rng)
        solution = maximise(statistics, structure, start, options, rng)
        columns = statistics.columns
        deviance = -2 * solution.log_likelihood
        size = structure.n_parameters(columns.n_features, columns.isotropic)
        criteria = {
            "edge": deviance
            + noise_edge_cost(
                structure, statistics, self.n_terms, self.partial_groups, self.common
            ),
            "bic": deviance + size * float(np.log(statistics.n_subjects)),
            "aic": deviance + 2 * size,
        }
        if self.folds is not None:
            criteria["cv"] = -2 * self.folds.log_likelihood(structure, solution.parameters, rng)
        return Candidate(structure, solution.log_likelihood, criteria, solution.parameters)


def search(
    judge: Judge,
    start: Structure,
    criterion: str,
    caps: list[int],
    n_jobs: int | None,
    progressbar: bool | None,
) -> tuple[list[Candidate], bool]:
    """Move to the best neighbour while one is better.

    Returns every candidate, best first, and whether the search ended before `MAX_STEPS`.
    """

    def value(candidate: Candidate) -> float:
        return candidate.criteria[criterion]

    single = [k for k, p in enumerate(judge.statistics.columns.n_features) if p == 1]
    current = judge(None, start)
    seen = {start: current}
    settled = False
    with progress("Searching ranks", progressbar) as advance:
        for step in range(1, MAX_STEPS + 1):
            around = neighbours(current.structure, caps, judge.partial_groups, single)
            new = [x for x in around if x not in seen and not any(weak_links(x, judge.common))]
            if len(new) > _SHORTLIST:
                glance = partial(replace(judge, folds=None), current, options=_GLANCE)
                rough = "aic" if criterion == "cv" else criterion
                looks = [x.criteria[rough] for x in each(glance, new, n_jobs)]
                new = [new[i] for i in np.argsort(looks, kind="stable")[:_SHORTLIST]]
            best = current
            for candidate in each(partial(judge, current), new, n_jobs):
                seen[candidate.structure] = candidate._replace(parameters=None, step=step)
                best = min(best, candidate, key=value)
                advance()
            settled = best is current
            if settled:
                break
            current = best
    return sorted(seen.values(), key=value), settled


def neighbours(
    structure: Structure, caps: list[int], partial_groups: bool, single: Collection[int] = ()
) -> list[Structure]:
    """The structures one move away whose blocks keep within their caps.

    A block of a `single` feature has no cap, and no component without a wider block.
    """
    candidates = []
    wide = [k for k in range(len(caps)) if k not in single]
    for removed, added in _moves(list(structure.ranks), len(caps), partial_groups):
        ranks = Counter(structure.ranks)
        ranks.subtract(removed)
        ranks.update(added)
        ranks = Counter({blocks: n for blocks, n in ranks.items() if set(blocks) - set(single)})
        if min(ranks.values(), default=0) >= 0:
            candidate = Structure.from_ranks(structure.names, ranks)
            if (candidate.mask.sum(axis=1) <= caps)[wide].all():
                candidates.append(candidate)
    return list(dict.fromkeys(candidates))


def _moves(
    groups: list[Blocks], n_blocks: int, partial_groups: bool
) -> Iterator[tuple[list[Blocks], list[Blocks]]]:
    """Components to remove and to add, by their groups.

    Partial groups grow or shrink by one block, or merge, so the number of moves is polynomial in
    the number of blocks although the number of groups is not.
    """
    joint: Blocks = tuple(range(n_blocks))
    singles: list[Blocks] = [(k,) for k in joint]
    for group in dict.fromkeys([joint, *singles, *groups]):
        yield [], [group]
        yield [group], []
    yield singles, [joint]
    yield [joint], singles
    for single in singles:
        yield [single], [joint]
        yield [joint], [single]
    if not partial_groups:
        return
    for group in groups:
        for k in joint:
            other = tuple(sorted(set(group) ^ {k}))
            if other:
                yield [group], [other]
            if other and k in group:
                yield [group], [other, (k,)]
    for first, second in combinations(groups, 2):
        if not set(first) & set(second):
            yield [first, second], [tuple(sorted(first + second))]


def _warm_start(
    previous: Candidate, structure: Structure, statistics: Statistics, rng: np.random.Generator
) -> Parameters:
    """Keep each group's strongest components, and build new ones from those that were dropped."""
    assert previous.parameters is not None
    unit = statistics.columns.unit[:, None]
    ranks = structure.ranks
    kept = {}
    dropped = np.zeros(unit.shape)
    for group in previous.structure.groups:
        loadings = previous.parameters.loadings[:, group.columns] / unit
        loadings = loadings @ orientation.canonical(loadings, orientation.Symmetry())
        kept[group.blocks] = loadings[:, : ranks.get(group.blocks, 0)]
        dropped += loadings[:, ranks.get(group.blocks, 0) :].sum(axis=1, keepdims=True)
    loadings = dropped + 0.05 * rng.standard_normal((len(unit), structure.rank))
    for group in structure.groups:
        if group.blocks in kept:
            loadings[:, group.columns][:, : kept[group.blocks].shape[1]] = kept[group.blocks]
    mask = np.repeat(structure.mask, statistics.columns.n_features, axis=0)
    return Parameters(loadings * mask * unit, previous.parameters.noise, previous.parameters.mean)
