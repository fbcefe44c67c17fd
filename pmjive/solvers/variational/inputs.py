"""From prepared data to the solver's sources, and to its starts."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from pmjive.components.structure import Structure
from pmjive.data.prepare import FAMILY_COPIES, Prepared
from pmjive.data.preprocessing.steps import Preprocessing
from pmjive.data.reading.rows import Rows, Summary
from pmjive.data.statistics.held import Statistics
from pmjive.data.subjects.cohort import Chunk
from pmjive.model import constants, noise_priors
from pmjive.model.likelihood import score
from pmjive.model.loading_priors import LoadingPrior
from pmjive.model.observation import observations_of
from pmjive.model.score_priors import ScorePrior
from pmjive.posterior.parameters import BlockPosterior, ParameterPosterior
from pmjive.posterior.passes import Reader
from pmjive.posterior.pseudo import Subjects, Table, with_ceilings
from pmjive.solvers import search as likelihood
from pmjive.solvers.variational.family_sources import FamiliesInPasses, WithFamilies
from pmjive.solvers.variational.sources import Held, InPasses, Source
from pmjive.support import memory
from pmjive.support.types import Array

#: The test of sharing, and a search on data that are read in passes, use this many cells; or
#: this many rows, if that is more.
SAMPLE_CELLS, SAMPLE_ROWS = 2**23, 1000


class Inputs:
    def __init__(self, prepared: Prepared) -> None:
        self.prepared, self.steps = prepared, prepared.preprocessing
        self.unit = prepared.statistics.columns.unit
        self.observations = observations_of(self.steps, self.unit, prepared.cohort.shape[0])
        # Other families' cells are held if they are few, or dense already and with room to work.
        cells, cohort = prepared.statistics.cells, prepared.cohort
        room = cohort.dense and memory.fits(FAMILY_COPIES * cells)
        self.whole = bool(self.steps.codings and (cells <= SAMPLE_CELLS or room or cohort.visits))
        slopes = [constants.SLOPE_SD] * len(self.steps.terms)
        self.terms = np.r_[constants.INTERCEPT_SD, slopes] ** 2

    @cached_property
    def table(self) -> Table:
        """The subjects who have any data; or of large data, a sample."""
        cohort, rows = self.prepared.cohort, np.flatnonzero(self.prepared.availability.any(axis=1))
        most = max(SAMPLE_CELLS // cohort.shape[1], SAMPLE_ROWS)
        if not self.whole and len(rows) > most:
            rows = np.sort(np.random.default_rng(0).permutation(rows)[:most])
        some = cohort.taken(rows)
        return Table.of(self.steps, self.observations, some.whole(), some.offsets_of(slice(None)))

    @cached_property
    def source(self) -> Source:
        """All of the data."""
        statistics, cohort = self.prepared.statistics, self.prepared.cohort
        if self.steps.codings and len(self.table.design) == statistics.n_subjects:
            return WithFamilies(Subjects(self.table, self.observations))
        if self.steps.codings:
            return FamiliesInPasses(cohort, self._reader, statistics)
        rows_of = partial(_rows, self.steps, self.unit)
        if not isinstance(statistics, Statistics):
            return InPasses(cohort, rows_of, statistics)
        rows = statistics.rows
        if self.steps.terms:  # which the statistics have left behind
            size = max(cohort.chunk_rows, 2 * len(self.unit))
            rows = cohort.total(partial(_summary, rows_of), rows=size).rows().compressed()
        return Held(rows, self.steps.slices)

    @cached_property
    def quick(self) -> Source:
        """For the search: in memory, and with a few missing cells filled."""
        source = self.source
        if isinstance(source, FamiliesInPasses):
            return WithFamilies(Subjects(self.table, self.observations))
        if isinstance(source, InPasses):
            rows = Rows.of_subjects(np.hstack(self.table.values), self.table.design)
            rows = rows.regrouped(rows.values, rows.observed).compressed()
            source = Held(rows, self.steps.slices)
        return source.quickest() if isinstance(source, Held) else source

    @cached_property
    def _reader(self) -> Reader:
        statistics, classes = self.prepared.statistics, []
        for k, part in enumerate(self.steps.slices):
            apart = (
                k in self.steps.codings or min(statistics.counts[part]) < statistics.block_sizes[k]
            )
            classes.append(np.arange(part.stop - part.start) * apart)
        offsets = self.prepared.cohort.offsets_of(slice(None))
        return Reader(self.steps, self.observations, offsets, classes)

    def with_ceilings(self, posterior: ParameterPosterior) -> ParameterPosterior:
        """Those of all subjects, and not only of the table's."""
        counts = any(x.family.support == "count" for x in self.observations)
        if not counts or not isinstance(self.source, FamiliesInPasses):
            return self.table.with_ceilings(posterior, self.observations)
        found = self.prepared.cohort.total(self._reader.ceilings, _highest, threads=True)
        return with_ceilings(posterior, found)

    def empty(self) -> ParameterPosterior:
        """A start without factors."""
        blocks, q = [], len(self.terms)
        for k, (each, values) in enumerate(zip(self.observations, self.table.values, strict=True)):
            p = values.shape[1]
            mean, own, prior = np.zeros((p, q)), np.zeros((p, 0)), noise_priors.vague(p)
            if not each.gaussian:
                mean[:, 0], own = each.start(values, self.table.offsets[:, k])
                prior = noise_priors.NormalParameters(*each.prior)  # type: ignore[assignment]
            start = np.arange(q), mean, np.eye(q), 0 * mean, np.ones(p)
            blocks.append(BlockPosterior(*start, LoadingPrior(self.terms), prior, own=own))
        posterior = ParameterPosterior(tuple(blocks), q, ScorePrior.standard(0))
        return self.with_ceilings(posterior)

    def residuals(self, empty: ParameterPosterior) -> list[Array]:
        """The table's, before any factor."""
        if self.steps.codings:
            return self.quick.residuals(empty)
        pairs = zip(self.table.values, empty.blocks, strict=True)
        return [np.nan_to_num(x) * np.sqrt(block.precision) for x, block in pairs]

    def likeliest_scores(self, residuals: Sequence[Array], structure: Structure) -> Array:
        """Of unit length, at the maximum of the residuals' likelihood, whose search is thorough."""
        widths = [x.shape[1] for x in residuals]
        jitter = np.sin(np.arange(len(residuals[0]) * sum(widths)) ** 2).reshape(-1, sum(widths))
        has = np.repeat(self.table.has, widths, axis=1)
        values = np.where(has, np.hstack(residuals) + 1e-3 * jitter, np.nan)  # none is constant
        centred = values - np.nanmean(values, axis=0)
        statistics = Statistics.of_subjects(centred, widths, [True] * len(widths))
        found = likelihood.rough_fit(statistics, structure, np.random.default_rng(0))
        scores: Array = score(found.flat(), Rows.of_subjects(values)).mean[0]
        return scores / np.maximum(np.linalg.norm(scores, axis=0), 1e-12)


def _highest(first: dict[int, Array], second: dict[int, Array]) -> dict[int, Array]:
    return {k: np.fmax(x, second[k]) for k, x in first.items()}


def _rows(steps: Preprocessing, unit: Array, chunk: Chunk) -> Rows:
    """Sorted by pattern, and without the subjects who have no data."""
    values = steps.forward(chunk.values, chunk.design)
    rows = Rows.of_subjects(np.divide(values, unit, out=values), chunk.design / steps.term_units)
    if not rows.observed.any():
        return replace(rows, sizes=rows.sizes[:0])
    return rows.regrouped(rows.values, rows.observed)


def _summary(rows_of: "partial[Rows]", chunk: Chunk) -> Summary:
    rows = rows_of(chunk)
    return Summary.of(rows) if len(rows.sizes) else Summary({}, ())
