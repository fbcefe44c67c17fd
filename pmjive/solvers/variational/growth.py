"""New factors, from the leading principal axes of what the present ones leave."""

from dataclasses import replace
from functools import partial

import numpy as np

from pmjive.components.random_matrix import above_noise, spectrum
from pmjive.engine.data import Data
from pmjive.engine.units import Conditional
from pmjive.model import constants
from pmjive.model.loading_priors import LoadingPrior
from pmjive.model.score_priors import ScorePrior
from pmjive.posterior.parameters import BlockPosterior, ParameterPosterior
from pmjive.support.types import Array


def residuals(data: Data, posterior: ParameterPosterior, block_sizes: Array) -> list[Array]:
    """Of independent rows, in their order: each block's, in units of noise and 0 where missing."""
    by_batch = data.total(posterior, partial(_of_batch, block_sizes))
    return [np.vstack(parts) for parts in zip(*by_batch, strict=True)]


def _of_batch(block_sizes: Array, conditional: Conditional) -> list[list[Array]]:
    posterior = conditional.posterior
    units = conditional.units
    blocks = []
    for k, block in enumerate(posterior.blocks):
        loadings = block.mean[:, posterior.n_terms :]
        eta = block.fixed_part(units.data.design, units.data.site)
        eta += conditional.mean[:, posterior.factors_of(k)] @ loadings.T
        weights, linear = units.terms(k)
        typical = (block.information / block_sizes[k]).clip(1e-12)
        left = (linear - weights * eta) * (block.precision / np.sqrt(typical))
        left /= np.sqrt(block.residuals.site_noise)[units.data.site, None]
        if k in units.approximated and k not in units.censored:
            # Rows differ in their noise too, as by sequencing depth, which would pass for factors
            # (Landa, Zhang and Kluger, 2022).
            left /= np.sqrt(weights @ (1 / typical) / len(typical)).clip(1e-12)[:, None]
            left.clip(-constants.RESIDUAL_LIMIT, constants.RESIDUAL_LIMIT, out=left)
        blocks.append(left)
    return [blocks]


def proposals(
    residuals: list[Array],
    posterior: ParameterPosterior,
    degrees: Array,
    spare: int,
    curved: bool,
) -> Array:
    """Orthonormal scores for the directions that stand out of the `residuals`, best first.

    Each block proposes its own, so that a wide block's many directions do not hide a narrow one's.
    If none has any, the blocks together propose what is too weak to show in any one. `degrees` are
    each block's subjects less its design's terms. `curved` is as in `Search`.
    """
    ranks = posterior.mask.sum(axis=1)

    def leading(values: Array, n: int, rank: int) -> Array:
        p = values.shape[1] - rank
        return spectrum(values, lambda squares: above_noise(squares, p, n - rank, spare))[1]

    proposed = list(map(leading, residuals, degrees, ranks))
    if curved:
        proposed = [
            x[:, : constants.AT_ONCE + rank] for x, rank in zip(proposed, ranks, strict=True)
        ]
    if not any(x.shape[1] for x in proposed):
        proposed = [leading(np.hstack(residuals), degrees.max(), posterior.rank)]
    # What one block alone proposes is tied in size. Its order decides the axes, lest rounding do.
    sizes, scores = spectrum(np.hstack([x * (1 - 1e-6 * np.arange(x.shape[1])) for x in proposed]))
    return scores[:, sizes > constants.NOVELTY]


def widened(
    posterior: ParameterPosterior, residuals: list[Array], scores: Array
) -> ParameterPosterior:
    """Add a factor for each column of `scores`, loading on every block."""
    columns = posterior.size + np.arange(scores.shape[1])
    blocks = tuple(
        _widened(block, left.T @ scores, columns)
        for block, left in zip(posterior.blocks, residuals, strict=True)
    )
    prior = ScorePrior.standard(posterior.rank + len(columns))
    return ParameterPosterior(blocks, posterior.n_terms, prior)


def _widened(block: BlockPosterior, deviates: Array, columns: Array) -> BlockPosterior:
    """`deviates` are the least-squares loadings over their standard errors.

    Their prior variance over their squared error is estimated by moments. It starts no lower than
    what a factor needs to count as loading.
    """
    error = 1 / np.maximum(block.information, 1e-12)[:, None]
    ratio = np.maximum(np.square(deviates).mean(axis=0) - 1, constants.RELEVANCE)
    shrinkage = ratio / (1 + ratio)
    prior = LoadingPrior(np.concatenate([block.prior.variance, ratio * np.median(error)]))
    wider = block.extended(columns, deviates * shrinkage * np.sqrt(error), error * shrinkage)
    return replace(wider, prior=prior)
