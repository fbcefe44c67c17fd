"""Starting values, for any structure and any shape of block.

Local maxima differ mainly in which directions of variation are called shared, so the starts
differ mainly in that. Each takes its noise from the block's probabilistic PCA.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import chain, cycle

import numpy as np

from pmjive.components.parameters import Parameters
from pmjive.components.structure import Structure
from pmjive.data.statistics.held import Statistics, principal_axes
from pmjive.model.likelihood import score
from pmjive.support.types import Array

#: For each block of a group: what earlier groups left of it, and how much of its rank they left.
Remainders = dict[int, tuple[Array, int]]

#: The paper's three starts, which users can name.
NAMED = ("ajive", "cholesky", "random")


def default_kinds() -> Iterator[str]:
    """The default starts, in order. No one kind finds the best maximum on all data."""
    return chain(["ajive", "cholesky", "pooled"], cycle(["random", "canonical", "principal"]))


@dataclass(frozen=True)
class Starter:
    """Makes starts in the columns of `statistics`, whose blocks must lack no single cells."""

    statistics: Statistics
    structure: Structure

    def make(self, kind: str, rng: np.random.Generator) -> Parameters:
        return self._completed(getattr(self, kind)(rng), rng)

    def swaps(self, parameters: Parameters, rng: np.random.Generator) -> list[Parameters]:
        """Starts next door to a maximum: each trades one shared component for a runner-up."""
        rows = self.statistics.rows
        fitted = score(parameters.flat(), rows).mean[0]
        shared = {
            group.blocks: _leading(fitted[:, group.columns], group.rank)
            for group in self.structure.groups
            if group.kind != "individual"
        }

        def swapped(blocks: tuple[int, ...], out: int, runner_up: int) -> Parameters:
            def choose(rank: int, left: Remainders) -> Array:
                scores = shared[tuple(left)]
                if tuple(left) != blocks:
                    return scores
                rest = {
                    k: (values - scores @ (scores.T @ values), unused - rank + 1)
                    for k, (values, unused) in left.items()
                }
                new = _common(runner_up + 1, rest)[:, -1:]
                return np.hstack([np.delete(scores, out, axis=1), new])

            return self._completed(self._in_turn(choose), rng)

        return [
            swapped(blocks, out, runner_up)
            for blocks, scores in shared.items()
            for out in range(scores.shape[1])[-3:]
            for runner_up in range(2)
        ]

    def _completed(self, loadings: Array, rng: np.random.Generator) -> Parameters:
        mask = self.structure.mask[self.statistics.columns.block]
        # A component with no loadings is a stationary point, which no solver would leave.
        for part in self.statistics.columns.slices:
            empty = np.abs(loadings[part]).max(axis=0, initial=0) < 1e-8
            loadings[part, empty] = 1e-3 * rng.standard_normal(loadings[part, empty].shape)
        return Parameters(loadings * mask, self._noise, np.zeros(len(loadings)))

    def ajive(self, rng: np.random.Generator) -> Array:
        """Shared scores are the directions closest to each block's principal subspace."""
        return self._in_turn(_common)

    def cholesky(self, rng: np.random.Generator) -> Array:
        """The first columns of the Cholesky factor of each block's covariance."""
        loadings = self._zeros()
        columns = self.statistics.columns
        for k, (values, basis) in enumerate(zip(self._blocks, columns.bases, strict=True)):
            components = np.flatnonzero(self.structure.mask[k])
            leading = (
                values[:, : len(components)]
                if basis is None
                else values @ basis[: len(components)].T
            )
            # With Q R the first features, those columns are X' Q / sqrt(n): no p × p matrix.
            q, r = np.linalg.qr(leading)
            q *= np.where(np.diag(r) < 0, -1.0, 1.0)
            loadings[columns.slices[k], components[: q.shape[1]]] = values.T @ q
        return loadings

    def random(self, rng: np.random.Generator) -> Array:
        """Standard normal loadings, in units of the block's spread."""
        return rng.standard_normal(self._zeros().shape)

    def pooled(self, rng: np.random.Generator) -> Array:
        """Shared scores are principal components of the blocks together, in units of noise."""

        def choose(rank: int, left: Remainders) -> Array:
            parts = [values / np.sqrt(self._block_noise[k]) for k, (values, _) in left.items()]
            return _leading(np.hstack(parts), rank)

        return self._in_turn(choose)

    def principal(self, rng: np.random.Generator) -> Array:
        """Shared scores are a random choice among the principal components of one block."""

        def choose(rank: int, left: Remainders) -> Array:
            candidates = _leading(*left[int(rng.choice(list(left)))])
            return rng.permutation(candidates, axis=1)[:, :rank]

        return self._in_turn(choose)

    def canonical(self, rng: np.random.Generator) -> Array:
        """Shared scores are a random choice among AJIVE's directions and their runners-up."""

        def choose(rank: int, left: Remainders) -> Array:
            candidates = _common(2 * rank + 2, left, extra=int(rng.integers(4)))
            return rng.permutation(candidates, axis=1)[:, :rank]

        return self._in_turn(choose)

    def _in_turn(self, choose: Callable[[int, Remainders], Array]) -> Array:
        """Give each group orthonormal scores, widest group first, and regress them out."""
        loadings = self._zeros()
        left = [values.copy() for values in self._blocks]
        unused = self.structure.mask.sum(axis=1)
        for group in self.structure.groups:
            if group.kind == "individual":
                scores = _leading(left[group.blocks[0]], group.rank)
            else:
                scores = choose(group.rank, {k: (left[k], int(unused[k])) for k in group.blocks})
            for k in group.blocks:
                projections = left[k].T @ scores
                left[k] -= scores @ projections.T
                unused[k] -= group.rank
                part = self.statistics.columns.slices[k]
                loadings[part, group.start : group.start + scores.shape[1]] = projections
        return loadings

    def _zeros(self) -> Array:
        return np.zeros((len(self.statistics.counts), self.structure.rank))

    @cached_property
    def _blocks(self) -> list[Array]:
        """Each block's rows, scaled so that their cross-product is its covariance."""
        statistics = self.statistics
        return [
            statistics.rows.values[:, part] / np.sqrt(size)
            for part, size in zip(statistics.columns.slices, statistics.block_sizes, strict=True)
        ]

    @cached_property
    def _block_noise(self) -> Array:
        """The mean of each block's eigenvalues beyond its total rank."""
        statistics = self.statistics
        columns = self.statistics.columns
        noise = []
        for k, (values, rank) in enumerate(
            zip(self._blocks, self.structure.mask.sum(axis=1), strict=True)
        ):
            total = statistics.sum_squares[columns.slices[k]].sum() / statistics.block_sizes[k]
            explained = np.square(values.T @ _leading(values, rank)).sum()
            spare = columns.n_features[k] - rank  # none in a block of one feature
            noise.append((total - explained) / spare if spare > 0 else total / 2)
        return np.maximum(noise, 1e-6)

    @cached_property
    def _noise(self) -> Array:
        return self._block_noise[self.statistics.columns.block]


def _common(rank: int, left: Remainders, extra: int = 0) -> Array:
    """The directions at the smallest angles to every block's principal subspace."""
    bases = [_leading(values, unused + extra) for values, unused in left.values()]
    return _leading(np.hstack(bases), rank)


def _leading(values: Array, rank: int) -> Array:
    """The leading left singular vectors; fewer than `rank` if `values` spans fewer."""
    if not values.any():
        return np.zeros((len(values), 0))
    scores = values @ principal_axes(values)[:, :rank]
    norms = np.linalg.norm(scores, axis=0)
    kept = norms > 1e-6 * norms.max(initial=0)
    return scores[:, kept] / norms[kept]
