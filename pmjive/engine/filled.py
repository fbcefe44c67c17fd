"""Rows whose few missing cells are taken for variables, ``q(x) = Normal(E[eta], 1 / tau)``.

A pass then costs as if none were missing. Its ELBO is a looser bound, which serves the search for a
structure.
"""

from collections.abc import Sequence

import numpy as np

from pmjive.data.preprocessing.row_data import RowData
from pmjive.engine.rows import Cells, Patterns, RowConditional, RowUnits
from pmjive.model.observation import Observation
from pmjive.posterior.parameters import BlockPosterior, ParameterPosterior
from pmjive.support.types import Array


class FilledRows(RowUnits):
    def __init__(
        self,
        data: RowData,
        observations: Sequence[Observation],
        patterns: Patterns,
        cells: Sequence[Cells],
        missing: Sequence[Array],
        n_missing: Sequence[Array],
    ) -> None:
        """For each block: the flat positions that are `missing`, and their subjects by feature."""
        super().__init__(data, np.arange(len(data)), observations, patterns, cells)
        self.missing = missing
        self.n_missing = n_missing

    def condition(self, posterior: ParameterPosterior) -> RowConditional:
        """Also moves each missing cell to its new mean."""
        conditional = super().condition(posterior)
        for block, cells, missing in zip(posterior.blocks, self.cells, self.missing, strict=True):
            means = conditional.regressors.take(block.columns, axis=1) @ block.mean.T
            cells.values.put(missing, means.take(missing))
        return conditional

    def totals(self, k: int, block: BlockPosterior) -> tuple[Array, Array, float]:
        """The missing cells add their variance to the squares, and their entropy to the ELBO."""
        values, weights, classes = self.cells[k]
        counts = (self.patterns.sizes @ weights)[classes]
        squares = np.einsum("ij,ij->j", values, values) + self.n_missing[k] / block.precision
        entropy = self.n_missing[k] @ np.log(2 * np.pi * np.e / block.precision) / 2
        return counts, squares, float(entropy)
