"""New factors, from the leading principal axes of what the present ones leave."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from pmjive.components.random_matrix import above_noise, spectrum
from pmjive.model import constants
from pmjive.model.loading_priors import LoadingPrior
from pmjive.model.score_priors import ScorePrior
from pmjive.posterior.parameters import BlockPosterior, ParameterPosterior
from pmjive.solvers.variational.sources import Source
from pmjive.support.types import Array


def proposals(
    source: Source, posterior: ParameterPosterior, degrees: Array, spare: int
) -> tuple[list[Array], Array]:
    """The residuals, and orthonormal scores for the directions that stand out of them, best first.

    Each block proposes on its own, so that a narrow one is heard beside a wide one. If none has
    anything, the blocks together propose what is too weak to show in any one. `degrees` are each
    block's subjects less its design's terms.
    """
    residuals, used = source.residuals(posterior), posterior.mask.sum(axis=1)

    def leading(values: Array, n: int, taken: int) -> Array:
        p = values.shape[1] - taken
        return spectrum(values, lambda squares: above_noise(squares, p, n - taken, spare))[1]

    found = list(map(leading, residuals, degrees, used))
    if source.curved:
        found = [x[:, : constants.AT_ONCE + taken] for x, taken in zip(found, used, strict=True)]
    if not any(x.shape[1] for x in found):
        found = [leading(np.hstack(residuals), degrees.max(), posterior.rank)]
    # What one block alone proposes is tied in size. Its order decides the axes, lest rounding do.
    sizes, scores = spectrum(np.hstack([x * (1 - 1e-6 * np.arange(x.shape[1])) for x in found]))
    return residuals, scores[:, sizes > constants.NOVELTY]


def widened(
    posterior: ParameterPosterior, residuals: list[Array], scores: Array
) -> ParameterPosterior:
    """Add a factor for each column of `scores`, loading on every block."""
    new = posterior.size + np.arange(scores.shape[1])
    pairs = zip(posterior.blocks, residuals, strict=True)
    blocks = [_widened(block, left.T @ scores, new) for block, left in pairs]
    prior = ScorePrior.standard(posterior.rank + len(new))
    return ParameterPosterior(tuple(blocks), posterior.n_terms, prior)


def _widened(block: BlockPosterior, deviates: Array, columns: Array) -> BlockPosterior:
    """`deviates` are the least-squares loadings over their standard errors.

    Their prior variance over their squared error is estimated by moments. It starts no lower than
    what a factor needs to count as loading.
    """
    error = 1 / np.maximum(block.information, 1e-12)[:, None]
    ratio = np.maximum(np.square(deviates).mean(axis=0) - 1, constants.RELEVANCE)
    shrunk = ratio / (1 + ratio)
    return replace(
        block,
        columns=np.concatenate([block.columns, columns]),
        mean=np.hstack([block.mean, deviates * shrunk * np.sqrt(error)]),
        axes=linalg.block_diag(block.axes, np.eye(len(columns))),
        spread=np.hstack([block.spread, error * shrunk]),
        prior=LoadingPrior(np.concatenate([block.prior.variance, ratio * np.median(error)])),
    )
