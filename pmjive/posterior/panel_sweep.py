"""One pass over a panel: the sums from which its parameters and priors are updated."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pmjive.model.loading_priors import Sums
from pmjive.posterior.panel import Conditioned, Panel, Weights
from pmjive.posterior.parameters import BlockPosterior, ParameterPosterior
from pmjive.posterior.pseudo import Refreshed
from pmjive.support.types import Array


class VarianceSums(NamedTuple):
    """For one block's residuals, with ``S = tau E[r r']``."""

    gradient: Array  # (feature, level): in the log rho
    information: Array  # (feature, level, level)
    site_squares: Array  # (site): the diagonal of ``M S M``
    site_degrees: Array  # (site): and of M


class PanelSweep(NamedTuple):
    divergence: float  # of the scores from their prior
    gradient: Array  # as `PersonScores.gradient`
    information: Array  # as `PersonScores.information`
    blocks: list[Sums]
    variances: list[VarianceSums]  # none unless they were asked for


def sweep(
    panel: Panel,
    posterior: ParameterPosterior,
    *,
    damping: float = 0.0,
    variances: bool = False,
    kept: dict[int, list[Weights]] | None = None,
    refreshed: Callable[[int, Array, Refreshed], None] | None = None,
) -> PanelSweep:
    """Update the factors and any pseudo-observations, and sum what they say.

    `kept` holds each batch's weights, for as long as the caller knows that they stay the same.
    `refreshed` is told each block's rows and new linear predictors.
    """
    total: PanelSweep | None = None
    for i, people in enumerate(panel.batches(posterior.rank)):
        found = panel.condition(posterior, people, None if kept is None else kept.get(i))
        remainders = np.zeros(len(posterior.blocks))
        for k in panel.curved:
            new = panel.refresh(k, posterior.blocks[k], found, damping)
            found.weights[k] = panel.weigh(k, posterior.blocks[k], people)
            remainders[k] = new.remainder.sum()
            if refreshed is not None:
                refreshed(k, people.rows.ravel(), new)
        if kept is not None:
            kept[i] = found.weights
        blocks = list(enumerate(posterior.blocks))
        sums = [panel.sums(k, block, found) for k, block in blocks]
        for k in panel.curved:  # whose remainder is taken about ``h eta - w eta**2 / 2``
            cells = panel.weights[k][people.rows] * panel.values[k][people.rows] ** 2
            constant = sums[k].constant + remainders[k] + (cells.sum() - sums[k].squares.sum()) / 2
            sums[k] = sums[k]._replace(constant=float(constant))
        spreads = [_variance_sums(panel, k, block, found) for k, block in blocks if variances]
        scores = found.scores
        part = PanelSweep(scores.divergence, scores.gradient, scores.information, sums, spreads)
        total = part if total is None else _added(total, part)
    assert total is not None
    classes = [x._replace(classes=np.arange(len(x.cross))) for x in total.blocks]
    profiled = [
        _profiled(x, y.counts, each.gaussian)
        for x, y, each in zip(total.variances, classes, panel.observations, strict=False)
    ]
    return total._replace(blocks=classes, variances=profiled)


def _variance_sums(panel: Panel, k: int, block: BlockPosterior, found: Conditioned) -> VarianceSums:
    """With ``D_l = rho_l K_l``, the gradient is ``tr(D_l (M S M - M)) / 2`` and the information
    ``tr(M D_l M D_m) / 2``. A last level stands for the noise precision, with ``M D = I``.
    """
    people, matrix, rho = found.people, found.weights[k].matrix, block.residuals.personal
    (n_patterns, p, visits, _), sizes = matrix.shape, people.sizes[:, None, None, None]
    mean, spread = panel.residuals(k, block, found)
    squares = block.precision[:, None, None] * (people.products(mean) + spread)
    outer, kernels = matrix @ squares @ matrix, people.kernels[:, :-1]
    flat, levels = kernels.reshape(n_patterns, -1, visits**2).mT, rho.shape[1]
    observed, expected = (
        (x.reshape(n_patterns, p, -1) @ flat).sum(axis=0) for x in (outer, sizes * matrix)
    )
    stacked = (np.sqrt(sizes) * matrix).reshape(n_patterns, -1, visits)
    products = [(stacked @ kernels[:, i]).reshape(matrix.shape) for i in range(levels)]
    information = np.zeros((p, levels + 1, levels + 1))
    for a, b in zip(*np.triu_indices(levels), strict=True):
        traces = np.einsum("pjvw,pjwv->j", products[a], products[b])
        information[:, a, b] = information[:, b, a] = rho[:, a] * rho[:, b] * traces / 2
    information[:, -1, :-1] = rho * expected / 2
    site, n_sites = panel.visits.site[people.first].ravel(), len(block.residuals.site_noise)
    by_site = (
        np.bincount(site, np.einsum("pjvv->pv", x).ravel(), n_sites)
        for x in (outer, sizes * matrix)
    )
    gradient = np.c_[rho * (observed - expected), np.einsum("pjvw,pjvw->j", matrix, squares)] / 2
    return VarianceSums(gradient, information, *by_site)


def _profiled(sums: VarianceSums, counts: Array, gaussian: bool) -> VarianceSums:
    """Less what is lost to a Gaussian feature's noise precision, which is learnt alongside."""
    information, shared = sums.information[:, :-1, :-1], sums.information[:, -1, :-1]
    slope = gaussian * shared / np.maximum(counts / 2, 0.5)[:, None]
    gradient = sums.gradient[:, :-1] - slope * (sums.gradient[:, -1:] - counts[:, None] / 2)
    return sums._replace(
        gradient=gradient, information=information - slope[:, :, None] * shared[:, None]
    )


def _added(first: Any, second: Any) -> Any:
    if isinstance(first, list):
        return list(map(_added, first, second))
    return type(first)(*map(_added, first, second)) if isinstance(first, tuple) else first + second
