"""New factors, from the leading directions of what the present ones leave."""

from dataclasses import replace

import numpy as np
from scipy import linalg
from scipy.special import chdtrc

from pmjive.components.random_matrix import largest_noise
from pmjive.solvers.variational.belief import Belief, Block
from pmjive.solvers.variational.sources import Source
from pmjive.support.types import Array

# A direction that is nearly a combination of the others adds a factor and no information.
_DISTINCT = 0.08
# Through a curved link, a few factors show in the residuals as many more of their products. Such
# blocks therefore double their factors, round by round, and do not take all at once.
_AT_ONCE = 8


def proposals(source: Source, belief: Belief, generous: bool) -> tuple[list[Array], Array]:
    """The residuals, and orthonormal scores for the directions that stand out, best first.

    Each block proposes on its own, so that a narrow one is heard beside a wide one. The blocks
    together then propose what is too weak to show in any one.
    """
    residuals, used = source.residuals(belief), belief.mask.sum(axis=1)
    found = [
        _standing_out(x, n - 1, taken, generous)
        for x, n, taken in zip(residuals, source.block_sizes, used, strict=True)
    ]
    for k in source.others:
        found[k] = found[k][:, : _AT_ONCE + used[k]]
    if not generous and not any(x.shape[1] for x in found):
        found = [_standing_out(np.hstack(residuals), source.n_subjects - 1, belief.rank, False)]
    sizes, scores = spectrum(np.hstack(found))
    return residuals, scores[:, sizes > _DISTINCT]


def widened(belief: Belief, residuals: list[Array], scores: Array, n_subjects: int) -> Belief:
    """Add a factor for each column of `scores`, loading on every block."""
    new = belief.size + np.arange(scores.shape[1])
    blocks = [
        _widened(block, left.T @ scores, new, n_subjects)
        for block, left in zip(belief.blocks, residuals, strict=True)
    ]
    return Belief(tuple(blocks), belief.n_terms, belief.rank + len(new))


def relinked(source: Source, belief: Belief) -> Belief | None:
    """Let each block load on the other blocks' factors that its residuals follow, if any do."""
    factors, blocks = source.factors(belief), list(belief.blocks)
    factors = factors / np.maximum(np.linalg.norm(factors, axis=0), 1e-12)
    for k, left in enumerate(source.residuals(belief)):
        deviates = left.T @ factors
        p = chdtrc(len(deviates), np.square(deviates).sum(axis=0))
        if (new := np.flatnonzero((p < 1e-3) & ~belief.mask[k])).size:
            wide = _widened(blocks[k], deviates[:, new], belief.n_terms + new, source.n_subjects)
            blocks[k] = wide.taken(np.argsort(wide.columns), np.sort(wide.columns))
    linked = belief.with_blocks(blocks)
    return linked if (linked.mask != belief.mask).any() else None


def _widened(block: Block, deviates: Array, columns: Array, n_subjects: int) -> Block:
    """`deviates` are the least-squares loadings over their standard errors."""
    error, p = 1 / np.maximum(block.information, 1e-12)[:, None], len(deviates)
    # In a wide block, the variance of loadings that are not needed would drown a factor.
    ratio = np.maximum(np.square(deviates).mean(axis=0) - 1, min(0.3, 0.05 * n_subjects / p))
    shrunk = ratio / (1 + ratio)
    return replace(
        block,
        columns=np.concatenate([block.columns, columns]),
        mean=np.hstack([block.mean, deviates * shrunk * np.sqrt(error)]),
        axes=linalg.block_diag(block.axes, np.eye(len(columns))),
        spread=np.hstack([block.spread, np.minimum(error, 10 * np.median(error)) * shrunk]),
        prior=np.concatenate([block.prior, ratio * np.median(error)]),
    )


def _standing_out(values: Array, n: int, taken: int, generous: bool) -> Array:
    """The directions above the edge of the noise that remains after them."""
    squares, scores = spectrum(values)
    p, n = values.shape[1] - taken, n - taken
    most = min(len(squares), max(min(p - 1, n - 1), generous), max(2 * n // 3, 0))
    left, j = np.cumsum(squares[::-1])[::-1][:most], np.arange(most)
    sides = np.maximum(p - j, 1), np.maximum(n - j, 1)
    above = squares[:most] > largest_noise(*sides, margin=0) * left / (sides[0] * sides[1])
    number = int(np.argmin(np.append(above, False)))
    if generous:  # equally strong factors hide each other, the more so in a narrow block
        number = max(number + 2, int(np.sum(squares > 1.1 * squares.mean())) * (p < 30))
    return scores[:, : min(number, most)]


def spectrum(values: Array) -> tuple[Array, Array]:
    """The squared singular values that are not zero, and their left vectors."""
    tall = len(values) > values.shape[1]
    squares, vectors = np.linalg.eigh(values.T @ values if tall else values @ values.T)
    kept = np.flatnonzero(squares > 1e-10 * squares.max(initial=1e-200))[::-1]
    squares, vectors = squares[kept], vectors[:, kept]
    return squares, values @ (vectors / np.sqrt(squares)) if tall else vectors
