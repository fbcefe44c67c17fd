"""Two tests of the joint rank, given each block's principal scores."""

from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy import linalg, stats

from pmjive.ranks.scree import Spectrum
from pmjive.support.parallel import each
from pmjive.support.types import Array

LEVEL = 0.05

_BATCH = 250
_RESAMPLES = 200
# More subjects than this add time, but no component that a scientist would keep.
_MOST_SUBJECTS = 10_000


class Permutation(NamedTuple):
    correlations: Array
    p_values: Array

    @property
    def rank(self) -> int:
        return int(np.sum(self.p_values <= LEVEL))


class Bounds(NamedTuple):
    squares: Array  # of the singular values of the blocks' score bases, side by side
    wedin: float
    random_direction: float

    @property
    def rank(self) -> int:
        return int(np.sum(self.squares > max(self.wedin, self.random_direction)))


def permutation_test(
    scores: list[Array],
    present: Array,
    n_permutations: int,
    rng: np.random.Generator,
    n_jobs: int | None,
    progressbar: bool | None,
) -> Permutation:
    """Compare each canonical correlation with the largest of permuted subjects (CJIVE).

    A joint component is common to every pair of blocks, so with more than two the j-th test takes
    the weakest pair: the smallest j-th correlation and the largest p-value. That keeps the level
    even where some of the blocks do share variation. Pairs with too few subjects say nothing.
    """
    size = min(each.shape[1] for each in scores)
    pairs = []
    for a, b in combinations(range(len(scores)), 2):
        both = np.flatnonzero(present[:, a] & present[:, b])
        if size and len(both) > scores[a].shape[1] + scores[b].shape[1] + 1:
            both = rng.permutation(both)[:_MOST_SUBJECTS]
            pairs.append((_basis(scores[a][both]), _basis(scores[b][both])))
    if not pairs:
        return Permutation(np.zeros(size), np.ones(size))
    observed = np.array([linalg.svdvals(a.T @ b)[:size] for a, b in pairs])
    counts = np.diff([*range(0, n_permutations, _BATCH), n_permutations])
    tasks = list(zip(counts, rng.spawn(len(counts)), strict=True))
    null = np.concatenate(
        list(each(partial(_permuted, pairs), tasks, n_jobs, progressbar, "Permuting"))
    )
    p_values = (1 + (null[:, :, None] >= observed).sum(axis=0)) / (n_permutations + 1)
    return Permutation(observed.min(axis=0), p_values.max(axis=0))


def ajive_bounds(
    scores: list[Array], present: Array, spectra: list[Spectrum], rng: np.random.Generator
) -> Bounds:
    """The two cut-offs of Feng et al. (2018), for the subjects who have every block.

    Below the Wedin bound, directions are further apart than noise could have pushed a common one.
    Below the random-direction bound, they are no closer than chance.
    """
    ranks = [each.shape[1] for each in scores]
    everyone = present.all(axis=1)
    n = int(everyone.sum()) - 1
    if not min(ranks) or n <= sum(ranks):
        return Bounds(np.full(min(ranks), np.nan), np.nan, np.nan)
    bases = np.hstack([_basis(each[everyone]) for each in scores])
    sines = [
        _wedin_sines(spectrum, rank, rng) for spectrum, rank in zip(spectra, ranks, strict=True)
    ]
    gram = _wishart(n, sum(ranks), rng)
    own = linalg.block_diag(*(np.ones((rank, rank)) for rank in ranks))
    return Bounds(
        squares=linalg.svdvals(bases)[: min(ranks)] ** 2,
        wedin=float(np.quantile(len(scores) - np.sum(sines, axis=0), LEVEL)),
        random_direction=float(np.quantile(_largest_ratio(gram, gram * own), 1 - LEVEL)),
    )


def _basis(scores: Array) -> Array:
    return np.linalg.qr(scores - scores.mean(axis=0))[0]


def _permuted(pairs: list[tuple[Array, Array]], task: tuple[int, np.random.Generator]) -> Array:
    """The largest canonical correlation, shape (permutation, pair)."""
    count, rng = task
    products = ([rng.permutation(a).T @ b for _ in range(count)] for a, b in pairs)
    return np.column_stack([np.linalg.svd(x, compute_uv=False)[:, 0] for x in products])


def _wedin_sines(spectrum: Spectrum, rank: int, rng: np.random.Generator) -> Array:
    """Resampled squared sines of the angle by which noise may have rotated a block's scores.

    The noise is measured along random directions outside the signal, among the features and among
    the subjects. Only the remaining singular values bear on that.
    """
    rest = spectrum.squares[rank:]
    energies = []
    for size in (spectrum.n_features - rank, spectrum.n_subjects - rank):
        width = min(rank, size)
        head = rng.standard_normal((_RESAMPLES, len(rest), width))
        lengths = head.mT @ head + _wishart(size - len(rest), width, rng)
        energies.append(_largest_ratio((head.mT * rest) @ head, lengths))
    sines: Array = np.minimum(np.max(energies, axis=0) / spectrum.squares[rank - 1], 1)
    return sines


def _wishart(degrees: int, size: int, rng: np.random.Generator) -> Array:
    """Cross-products of `degrees` rows of standard normals, without drawing many rows."""
    if degrees <= size:
        rows = rng.standard_normal((_RESAMPLES, degrees, size))
        return rows.mT @ rows
    drawn: Array = stats.wishart(degrees, np.eye(size)).rvs(_RESAMPLES, random_state=rng)
    return drawn.reshape(_RESAMPLES, size, size)


def _largest_ratio(top: Array, bottom: Array) -> Array:
    """The largest generalised eigenvalue of each pair of matrices."""
    root = np.linalg.inv(np.linalg.cholesky(bottom))
    return np.linalg.eigvalsh(root @ top @ root.mT)[:, -1]
