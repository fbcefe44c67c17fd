"""From prepared data to the solver's passes, and to its start without factors."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from pmjive.components.structure import Structure
from pmjive.data.prepare import FAMILY_COPIES, Prepared
from pmjive.data.preprocessing.design import Role
from pmjive.data.preprocessing.row_data import RowData, RowReader
from pmjive.data.reading.rows import Rows, RowSummary
from pmjive.data.statistics.held import Statistics
from pmjive.data.subjects.cohort import Chunk, Cohort
from pmjive.engine import batches, pseudo
from pmjive.engine.data import ChunkReader, InMemory, InPasses
from pmjive.model import constants, noise_priors
from pmjive.model.level_priors import Residuals
from pmjive.model.likelihood import score
from pmjive.model.loading_priors import LoadingPrior
from pmjive.model.observation import Observation, observations_of
from pmjive.model.score_priors import ScorePrior
from pmjive.posterior.parameters import BlockPosterior, ParameterPosterior, SiteEffects
from pmjive.solvers import search as likelihood
from pmjive.solvers.variational import growth
from pmjive.solvers.variational.passes import Passes
from pmjive.support import memory
from pmjive.support.types import Array

#: The test of sharing, and a search on data that are read in passes, use this many cells; or
#: this many rows, if that is more.
SAMPLE_CELLS = 2**23
SAMPLE_ROWS = 1000


class Inputs:
    def __init__(self, prepared: Prepared) -> None:
        self.prepared = prepared
        self.steps = prepared.preprocessing
        self.unit = prepared.statistics.columns.unit
        self.observations = observations_of(self.steps, self.unit, prepared.cohort.shape[0])
        #: The rank that batches of people are sized for.
        self.expected_rank = 0

    @cached_property
    def sampled(self) -> Cohort:
        """The rows that have any data; or of large data, a sample of them."""
        cohort = self.prepared.cohort
        rows = np.flatnonzero(self.prepared.availability.any(axis=1))
        most = max(SAMPLE_CELLS // cohort.shape[1], SAMPLE_ROWS)
        room = cohort.dense and memory.fits(FAMILY_COPIES * cohort.shape[0] * cohort.shape[1])
        held_whole = cohort.repeated or (room and not self.steps.summarisable)
        if len(rows) > most and not held_whole:
            rows = np.sort(np.random.default_rng(0).permutation(rows)[:most])
        return cohort.taken(rows)

    @cached_property
    def sample(self) -> RowData:
        return RowReader.of(self.steps, self.unit, self.sampled).read(self.sampled.whole())

    @cached_property
    def everyone(self) -> Passes:
        """Over all of the data: summarised if that loses nothing, held if there is room."""
        statistics = self.prepared.statistics
        if self._summary is not None:
            return self._over_summary(self._summary, fill=False)
        if not self.steps.summarisable and len(self.sample) == statistics.n_subjects:
            return self.over(self.sample)
        classes = []
        for k, part in enumerate(self.steps.slices):
            scattered = min(statistics.counts[part]) < statistics.block_sizes[k]
            apart = scattered or k in self.steps.codings or k in self.steps.censored
            classes.append(np.arange(part.stop - part.start) * apart)
        data = InPasses(self.prepared.cohort, ChunkReader(self._reader, self.observations, classes))
        return Passes(data, self.observations, statistics.n_subjects, statistics.block_sizes, True)

    @cached_property
    def quick(self) -> Passes:
        """For the search: in memory, and with a few missing cells, and censored ones, filled."""
        if self.steps.censored and self.steps.integrable and not self._mostly_censored:
            data = InMemory(batches.averaged(self.sample, self.observations))
            return Passes(data, self.observations, len(self.sample), self.sample.has.sum(axis=0))
        if not self.steps.summarisable:
            return self.over(self.sample) if self.everyone.dear else self.everyone
        rows = self._summary or _sorted(self.sample).compressed()
        has = np.column_stack([rows.observed[:, part].any(axis=1) for part in self.steps.slices])
        missing = 1 - rows.counts.sum() / (rows.sizes @ has @ self.steps.n_features)
        fill = bool(0 < missing < constants.FEW_MISSING)
        return self._over_summary(rows, fill) if fill or self.everyone.dear else self.everyone

    def over(self, rows: RowData) -> Passes:
        size = self.steps.design.n_columns + self.expected_rank
        data = InMemory(batches.of_subjects(rows, self.observations, size))
        return Passes(data, self.observations, len(rows), rows.has.sum(axis=0))

    @cached_property
    def lost_degrees(self) -> Array:
        """(block): the subjects' worth of variation that the design and the sites use up."""
        columns = self.prepared.n_terms + len(self.steps.design.positions(Role.TREND))
        cohort = self.prepared.cohort
        n_sites = [len(np.unique(cohort.site[has])) for has in self.prepared.availability.T > 0]
        return np.array(n_sites) + columns - 1

    def with_ceilings(self, posterior: ParameterPosterior) -> ParameterPosterior:
        """Those of all rows, and not only of the sample's."""
        if not any(x.family.support == "count" for x in self.observations):
            return posterior
        if len(self.sample) == self.prepared.statistics.n_subjects:
            return pseudo.with_ceilings(posterior, pseudo.ceilings(self.sample, self.observations))
        task = partial(_ceilings, self._reader, self.observations)
        return pseudo.with_ceilings(
            posterior, self.prepared.cohort.total(task, _highest, threads=True)
        )

    def start(self) -> ParameterPosterior:
        """Without factors. The sites' effects are as free as a covariate's."""
        design = self.steps.design
        q = design.n_columns
        n_sites = len(design.sites)
        variance = np.full(q, constants.SLOPE_SD**2)
        variance[design.positions(Role.INTERCEPT)] = constants.INTERCEPT_SD**2
        blocks = []
        for k, observation in enumerate(self.observations):
            p = len(observation.unit)
            zeros = np.zeros((p, n_sites))
            block = replace(
                BlockPosterior.at(np.arange(q), np.zeros((p, q)), np.ones(p)),
                residuals=Residuals.start(p, 0, n_sites),
                prior=LoadingPrior(variance),
                noise_prior=noise_priors.vague(p),
                sites=SiteEffects.at(zeros, zeros, constants.SLOPE_SD**2) if n_sites else None,
            )
            if not observation.gaussian:
                intercept, own = observation.start(self.sample.values[k], self.sample.offsets[:, k])
                block.mean[:, 0] = intercept
                prior = noise_priors.NormalParameters(*observation.prior)
                block = replace(block, own=own, noise_prior=prior)
            blocks.append(block)
        return self.with_ceilings(ParameterPosterior(tuple(blocks), q, ScorePrior.standard(0)))

    def residuals(self, passes: Passes, without_factors: ParameterPosterior) -> list[Array]:
        """The sample's, in units of noise. `passes` may be over a summary, which has other rows."""
        if not self.steps.summarisable:
            return growth.residuals(passes.data, without_factors, passes.block_sizes)
        sample = self.sample
        residuals = []
        for values, block in zip(sample.values, without_factors.blocks, strict=True):
            if not self.steps.is_removed:
                values = values - block.fixed_part(sample.design, sample.site)
            residuals.append(np.nan_to_num(values) * np.sqrt(block.precision))
        return residuals

    def likeliest_scores(self, residuals: Sequence[Array], structure: Structure) -> Array:
        """Of unit length, at the maximum of the residuals' likelihood, whose search is thorough."""
        widths = [block.shape[1] for block in residuals]
        values = np.hstack(residuals)
        # So that no feature is constant.
        values += 1e-3 * np.random.default_rng(0).uniform(-1, 1, values.shape)
        values[~np.repeat(self.sample.has, widths, axis=1)] = np.nan
        centred = values - np.nanmean(values, axis=0)
        statistics = Statistics.of_subjects(centred, widths, [True] * len(widths))
        parameters = likelihood.rough_fit(statistics, structure, np.random.default_rng(0))
        scores: Array = score(parameters.flat(), Rows.of_subjects(values)).mean[0]
        return scores / np.maximum(np.linalg.norm(scores, axis=0), 1e-12)

    @property
    def _mostly_censored(self) -> bool:
        """In some block. Rows then differ too much in their weights for an average to serve."""
        sample = self.sample
        return any(
            np.count_nonzero(sides)
            >= constants.MOSTLY_CENSORED * np.isfinite(sample.values[k]).sum()
            for k, sides in sample.sides.items()
        )

    @cached_property
    def _reader(self) -> RowReader:
        return RowReader.of(self.steps, self.unit, self.prepared.cohort)

    @cached_property
    def _summary(self) -> Rows | None:
        statistics = self.prepared.statistics
        if not self.steps.summarisable or not isinstance(statistics, Statistics):
            return None
        if self.steps.design.n_columns == 1:
            return statistics.rows
        cohort = self.prepared.cohort  # the statistics have left its design behind
        at_once = max(cohort.chunk_rows, 2 * len(self.unit))
        return cohort.total(partial(_summarised, self._reader), rows=at_once).rows().compressed()

    def _over_summary(self, rows: Rows, fill: bool) -> Passes:
        slices = self.steps.slices
        if fill:
            data = InMemory([batches.filled(rows, slices, self.observations)])
        else:
            data = InMemory(batches.of_summary(rows, slices, self.observations))
        has = np.column_stack([rows.observed[:, part].any(axis=1) for part in slices])
        return Passes(data, self.observations, int(rows.sizes.sum()), rows.sizes @ has)


def _ceilings(
    reader: RowReader, observations: Sequence[Observation], chunk: Chunk
) -> dict[int, Array]:
    return pseudo.ceilings(reader.read(chunk), observations)


def _highest(first: dict[int, Array], second: dict[int, Array]) -> dict[int, Array]:
    return {k: np.fmax(ceiling, second[k]) for k, ceiling in first.items()}


def _sorted(data: RowData) -> Rows:
    """By pattern, and without the rows that have no data."""
    rows = Rows.of_subjects(np.hstack(data.values), data.design)
    return rows.regrouped(rows.values, rows.observed)


def _summarised(reader: RowReader, chunk: Chunk) -> RowSummary:
    data = reader.read(chunk)
    return RowSummary.of(_sorted(data)) if data.has.any() else RowSummary({}, ())
