"""What a set of ranks is judged by. Each criterion is -2 log-likelihood plus a cost."""

from dataclasses import dataclass, replace

import numpy as np

from pmjive.components.parameters import Parameters
from pmjive.components.random_matrix import largest_noise
from pmjive.components.structure import Structure
from pmjive.data.reading.rows import Rows
from pmjive.data.statistics.held import Statistics
from pmjive.data.statistics.streamed import AnyStatistics
from pmjive.model.likelihood import score
from pmjive.ranks.scree import MARGIN
from pmjive.solvers.search import Options, maximise
from pmjive.support.types import Array

#: Candidates are compared by differences of tens, so their fits can stop early.
QUICK = Options(tol=0.05, max_iter=200, n_starts=3)

_FOLDS = 5
# A shared component may also borrow any one of the directions that its blocks vary in already.
_COST_OF_SHARING = 12.0
# Near that cost, the chance that noise gains more falls by a factor e for about every 4 further.
_TAIL_SCALE = 4.0


def noise_edge_cost(
    structure: Structure,
    statistics: AnyStatistics,
    n_terms: int,
    partial_groups: bool,
    common: Array,
) -> float:
    """Charge each component twice the log-likelihood that it could gain from pure noise.

    That gain is set by the largest eigenvalue of noise, not by the number of parameters, since a
    surplus component is free to pick its direction. AIC charges less, and so adds components;
    BIC charges several times more, and so misses weak ones.

    With `partial_groups`, any block's component may spread to any other block, and the cost of
    sharing allows for that many chances.

    One shared component costs less than one in each block. It earns that discount only as far as
    its blocks have their subjects in `common`, since the others are no evidence of sharing.
    """
    n_blocks = len(structure.names)
    widths = np.array(statistics.columns.n_features)
    chances = n_blocks * (n_blocks - 1) if partial_groups and n_blocks > 2 else 1
    sharing = _COST_OF_SHARING + _TAIL_SCALE * np.log(chances)
    sizes = statistics.block_sizes
    shares = np.where(np.eye(n_blocks), 0, common / np.minimum(sizes[:, None], sizes))
    taken = np.zeros(n_blocks)
    total = 0.0

    def cost(blocks: list[int]) -> float:
        subjects = sizes[blocks].max()
        p = max((widths - taken)[blocks].sum(), 2)
        n = max(subjects - n_terms - taken[blocks].max(), 2)
        share = min(largest_noise(p, n, MARGIN) / (p * n), 0.99)
        return float(-subjects * (np.log(p * share) + (p - 1) * np.log(p * (1 - share) / (p - 1))))

    for group in reversed(structure.groups):
        blocks = list(group.blocks)
        linked = shares[np.ix_(blocks, blocks)].max(axis=1).min()
        for _ in range(group.rank):
            apart = sum(cost([k]) for k in blocks)
            total += linked * cost(blocks) + (1 - linked) * apart + sharing * (len(blocks) - 1)
            taken[blocks] += 1
    return float(total)


@dataclass(frozen=True, eq=False)
class Folds:
    """Subjects split for cross-validation."""

    training: list[Statistics]
    held_out: list[Rows]

    @classmethod
    def of(cls, values: Array, statistics: AnyStatistics, rng: np.random.Generator) -> "Folds":
        fold = rng.permutation(len(values)) % _FOLDS
        columns = statistics.columns
        folds = cls([], [])
        for f in range(_FOLDS):
            training = values[fold != f]
            if not (np.fmax.reduce(training) > np.fmin.reduce(training)).all():
                raise ValueError(
                    "Cross-validation leaves some feature constant or empty in a fold. Drop the "
                    "features that only a few subjects have, or use another method."
                )
            centre = np.nanmean(training, axis=0)
            folds.training.append(
                Statistics.of_subjects(training - centre, columns.n_features, columns.isotropic)
            )
            folds.held_out.append(Rows.of_subjects(values[fold == f] - centre))
        return folds

    def log_likelihood(
        self, structure: Structure, start: Parameters, rng: np.random.Generator
    ) -> float:
        """The sum over held-out subjects."""
        total = 0.0
        options = replace(QUICK, n_starts=None)
        for training, rows in zip(self.training, self.held_out, strict=True):
            fitted = maximise(training, structure, start, options, rng).parameters
            total += float(score(fitted.flat(), rows).log_likelihood.sum())
        return total
