"""Rows as the engine takes them: the values in its units, with all that the design says of them."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from pmjive.data.preprocessing.steps import Preprocessing
from pmjive.data.preprocessing.study import StudyDesign
from pmjive.data.subjects.cohort import Chunk, Cohort
from pmjive.data.subjects.visits import Visits
from pmjive.support.types import Array


@dataclass(frozen=True, eq=False)
class RowData:
    values: list[Array]  # for each block, (row, feature), NaN where missing
    design: Array  # (row, column)
    offsets: Array  # (row, block): the logarithms of exposures
    site: Array  # (row): 0 without sites
    #: Where rows are visits: whose and when they are, and the study with its kernels over time.
    visits: Visits | None = None
    study: StudyDesign | None = None
    #: For each block that has censored cells, (row, feature), as in `Limits.sides`. The value of
    #: such a cell is its limit.
    sides: Mapping[int, Array] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.design)

    @property
    def has(self) -> Array:
        """(row, block): whether there is any value."""
        return np.column_stack([~np.isnan(values).all(axis=1) for values in self.values])

    @property
    def person(self) -> Array:
        """(row). A row that is not a visit is a person of its own."""
        return np.arange(len(self)) if self.visits is None else self.visits.person

    def taken(self, rows: Array | slice) -> "RowData":
        visits = self.visits
        if visits is not None:
            visits = visits.as_people(rows, visits.person[rows], visits.people)
        values = [block[rows] for block in self.values]
        by_row = self.design[rows], self.offsets[rows], self.site[rows]
        sides = {k: block[rows] for k, block in self.sides.items()}
        return RowData(values, *by_row, visits, self.study, sides)

    def ignoring_people(self) -> "RowData":
        return replace(self, visits=None, study=None)

    def with_site_columns(self, n_sites: int) -> Array:
        """(row, term): the design, and then an indicator for each of the first `n_sites` sites."""
        return np.hstack([self.design, self.site[:, None] == np.arange(n_sites)])


@dataclass(frozen=True, eq=False)
class RowReader:
    """Reads a cohort's chunks. It travels to Dask's workers, and so does not hold the cohort."""

    steps: Preprocessing
    unit: Array  # (feature): what the preprocessed values are divided by
    offsets: Array  # (row, block)
    site: Array  # (row)
    predictors: Array | None  # (row, term)
    #: With people, whose one chunk is all of the cohort: their visits, and the rows' labels.
    visits: Visits | None = None
    labels: pd.Index | None = None

    @classmethod
    def of(cls, steps: Preprocessing, unit: Array, cohort: Cohort) -> "RowReader":
        """Only Gaussian blocks are divided by their `unit`; another family takes its own values."""
        unit = np.where(np.isin(steps.block, list(steps.codings)), 1.0, unit)
        reader = cls(steps, unit, cohort.offsets_of(slice(None)), cohort.site, cohort.predictors)
        if not steps.design.repeated:
            return reader
        return replace(reader, visits=cohort.need_visits(), labels=cohort.subjects)

    def read(self, chunk: Chunk) -> RowData:
        """The chunk's values may be overwritten."""
        steps = self.steps
        rows = slice(chunk.start, chunk.start + len(chunk.values))
        all_sides = chunk.sides()
        values = steps.forward(chunk.values, chunk.design)
        values /= self.unit
        predictors = None if self.predictors is None else self.predictors[rows]
        design = steps.design.matrix(chunk.design, predictors, self.visits)
        study = None
        if self.visits is not None:
            study = steps.need_study()
            values = study.once(values, self.visits, self.labels, steps.kept)
        blocks = [values[:, part] for part in steps.slices]
        sides = {}
        for k, part in enumerate(steps.all_slices if chunk.limits else ()):
            of_block = all_sides[:, part][:, steps.kept[part]] * ~np.isnan(blocks[k])
            if of_block.any():
                sides[k] = of_block
        by_row = design, self.offsets[rows], self.site[rows]
        return RowData(blocks, *by_row, self.visits, study, sides)

    def constants(self, chunk: Chunk) -> tuple[Array, Array]:
        """The features that never change within people, and each row's person's value of them.

        They are positions among all features, and the values are in the user's units.
        """
        if self.visits is None:
            return np.zeros(0, dtype=int), np.zeros((len(chunk.values), 0))
        features = np.flatnonzero(self.steps.need_study().constant)
        given = chunk.values[:, features]
        if not len(features):
            return features, given
        first = pd.DataFrame(given).groupby(self.visits.person).transform("first")
        return features, np.where(np.isnan(given), first, given)
