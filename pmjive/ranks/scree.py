"""Each block's principal components, and the total rank that they suggest."""

from functools import partial
from typing import NamedTuple

import numpy as np

from pmjive.components.random_matrix import largest_noise
from pmjive.data.prepare import Prepared
from pmjive.data.preprocessing.steps import Preprocessing
from pmjive.data.statistics.held import principal_axes
from pmjive.data.subjects.cohort import Chunk
from pmjive.support.types import Array

#: In Tracy-Widom scales. Pure noise passes it about 4 times in 1,000.
MARGIN = 2.5


class Spectrum(NamedTuple):
    """Of one block, in the units of its noise model: standardised if the noise is diagonal."""

    squares: Array  # each component's sum of squares, largest first
    axes: Array  # (feature, component), for the preprocessed features
    n_features: int
    n_subjects: int  # less those used up by the mean and the covariates

    def above_noise(self) -> int:
        """Count the components that stand out from the noise that remains after them."""
        left = np.cumsum(self.squares[::-1])[::-1]
        for j, square in enumerate(self.squares[:-1]):
            p = self.n_features - j
            n = self.n_subjects - j
            if min(p, n) < 2 or square <= largest_noise(p, n, MARGIN) * left[j] / (p * n):
                return j
        return max(len(self.squares) - 1, 0)


def spectra(prepared: Prepared, n_axes: list[int]) -> list[Spectrum]:
    """A missing cell counts as the feature's mean here, and a missing block is left out."""
    statistics = prepared.statistics.filled
    by_block = []
    columns = statistics.columns
    for k, part in enumerate(columns.slices):
        values = statistics.rows.values[:, part]
        basis = columns.bases[k]
        axes = principal_axes(values)
        squares = np.square(values @ axes).sum(axis=0)
        axes = axes[:, : n_axes[k]] if basis is None else basis @ axes[:, : n_axes[k]]
        axes = axes / columns.unit[prepared.preprocessing.slices[k], None]
        n = int(statistics.block_sizes[k]) - prepared.n_terms
        if basis is not None and (beyond := min(n, len(basis)) - len(squares)) > 0:
            # A sketch knows only the total of the components that it left out.
            left = statistics.sum_squares[part].sum() - squares.sum()
            squares = np.concatenate([squares, np.full(beyond, left / beyond)])
        real = squares[:n] > 1e-12 * squares[0]
        by_block.append(Spectrum(squares[:n][real], axes, columns.n_features[k], n))
    return by_block


def principal_scores(prepared: Prepared, by_block: list[Spectrum], ranks: list[int]) -> list[Array]:
    """For each block, every subject's leading principal scores."""
    axes = [spectrum.axes[:, :rank] for spectrum, rank in zip(by_block, ranks, strict=True)]
    widths = [each.shape[1] for each in axes]
    scores = prepared.cohort.map(partial(_project, prepared.preprocessing, axes), sum(widths))
    return np.split(np.asarray(scores), np.cumsum(widths)[:-1], axis=1)


def _project(steps: Preprocessing, axes: list[Array], chunk: Chunk) -> Array:
    values = np.nan_to_num(steps.forward(chunk.values, chunk.design), copy=False)
    return np.hstack([values[:, part] @ x for part, x in zip(steps.slices, axes, strict=True)])
