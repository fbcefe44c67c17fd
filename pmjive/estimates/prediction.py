"""Subjects' scores, cells and densities under any result's posterior."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from pmjive.components import truncation
from pmjive.data.preprocessing.row_data import RowReader
from pmjive.data.preprocessing.tobit import count_censored
from pmjive.data.subjects.cohort import Chunk, Cohort
from pmjive.data.subjects.limits import Limits
from pmjive.engine import batches, sites
from pmjive.engine.data import Data, of_cohort
from pmjive.engine.units import Conditional, Units
from pmjive.estimates.mixtures import mixed
from pmjive.estimates.state import State
from pmjive.model import averaging
from pmjive.model.observation import Observation
from pmjive.posterior.parameters import ParameterPosterior
from pmjive.support.messages import ConvergenceWarning, warn
from pmjive.support.parallel import blas_threads
from pmjive.support.types import Array, Moments


def scores(
    state: State, cohort: Cohort, *, density: bool = False, data: Data | None = None
) -> tuple[Any, Any, Any]:
    """The components' means and standard deviations; and the rows' log `density`, or else NaN.

    `data` may be the cohort's units from the fit, whose pseudo-observations are nearly settled.
    """
    rank = state.structure.rank
    predictor = Predictor.of(state, cohort)
    if data is None:
        by_cell = bool(state.preprocessing.codings or cohort.limits)
        table = cohort.map(partial(predictor.scores, density), 2 * rank + 1, threads=by_cell)
    else:
        table = np.empty((cohort.shape[0], 2 * rank + 1))
        with blas_threads(cohort.shape[0] * cohort.shape[1]):
            for rows, part in data.total(state.posterior, partial(predictor.rescored, density)):
                table[rows] = part
    return table[:, :rank], table[:, rank:-1], table[:, -1]


def cells(state: State, cohort: Cohort, k: int) -> tuple[Any, Any]:
    """The mean and standard deviation of new measurements of a block, in the user's units."""
    width = len(state.preprocessing.all_features[k])
    table = cohort.map(partial(Predictor.of(state, cohort).cells, k), 2 * width)
    return table[:, :width], table[:, width:]


def filled(state: State, cohort: Cohort) -> Moments:
    """Each cell's own mean and standard deviation, in the user's units: 0 if it was measured."""
    cohort.require_memory(5, "impute")
    table = np.asarray(cohort.map(Predictor.of(state, cohort).filled, 2 * cohort.shape[1]))
    return table[:, : cohort.shape[1]], table[:, cohort.shape[1] :]


def log_density(state: State, cohort: Cohort, k: int, values: Array, limits: Limits) -> Array:
    """Of `values`, a block in the user's units, under the prediction of `cells`.

    A value at or beyond one of the block's `limits` has the log probability of that tail.
    """
    if k not in state.preprocessing.codings:
        mean, sd = map(np.asarray, cells(state, cohort, k))
        values = limits.clip(values)
        z = (values - mean) / np.where(sd > 0, sd, np.nan)
        sides = limits.sides(values)
        measured = stats.norm.logpdf(values, mean, np.where(sd > 0, sd, np.nan))
        return np.where(sides, special.log_ndtr(-sides * z), measured)
    task = partial(_of_own_rows, Predictor.of(state, cohort), k, values)
    return np.asarray(cohort.map(task, values.shape[1]))


def component_moments(conditional: Conditional, added: Array | None = None) -> Moments:
    """(..., row, component): means and variances. `added` is a further covariance by row."""
    covariance = conditional.covariance
    pattern: Array | slice = conditional.pattern
    if added is not None:
        covariance = covariance[pattern] + added
        pattern = slice(None)
    if conditional.posterior.basis is None:
        return conditional.mean, covariance.diagonal(0, -2, -1)[..., pattern, :]
    inverse = np.linalg.inv(conditional.posterior.basis)
    by_pattern = inverse[..., None, :, :]
    variance = np.vecdot(by_pattern @ covariance, by_pattern)
    return conditional.mean @ inverse.mT, variance[..., pattern, :]


class Part(NamedTuple):
    """A posterior that is conditioned on by itself: all of it, or one of its draws."""

    posterior: ParameterPosterior
    #: Where some sites are new, (site, factor, factor): the covariance of their shifts.
    shift_covariance: Array | None = None


#: The means and variances of the cells of the block at a position, on the preprocessed scale.
CellMoments = Callable[[int, Part, Conditional], Moments]


@dataclass(frozen=True, eq=False)
class Predictor:
    """Works on a chunk of subjects, and holds no more than that needs."""

    parts: Sequence[Part]
    reader: RowReader
    observations: Sequence[Observation]

    @classmethod
    def of(cls, state: State, cohort: Cohort) -> "Predictor":
        """It first learns the effects of the cohort's sites at which the fit had no rows."""
        reader = RowReader.of(state.preprocessing, state.unit, cohort)
        observations = state.observations
        new = new_sites(state, cohort)
        if _is_one_part(state, cohort) and not new.any():
            return cls([Part(state.posterior)], reader, observations)
        posteriors = [draw.posterior for draw in state.each_draw()]
        if not new.any():
            return cls([Part(posterior) for posterior in posteriors], reader, observations)
        parts = []
        people = cohort.people_by_site()
        with blas_threads(cohort.shape[0] * cohort.shape[1]):
            data = of_cohort(cohort, reader, observations, state.posterior.size)
            for posterior in posteriors:
                learnt = sites.at_new_sites(data, posterior, new, people)
                parts.append(Part(learnt.posterior, learnt.shift_covariance))
                if not learnt.converged:
                    _warn_of_unsettled()
        return cls(parts, reader, observations)

    def reading(self, cohort: Cohort) -> "Predictor":
        """For other rows, at sites that it knows."""
        return replace(self, reader=RowReader.of(self.reader.steps, self.reader.unit, cohort))

    def batches(self, chunk: Chunk) -> list[Units]:
        """The chunk's values may be overwritten."""
        size = self.parts[0].posterior.size
        return batches.of_subjects(self.reader.read(chunk), self.observations, size)

    def each_draw(self, units: Units, width: int = 0) -> Iterator[tuple[slice, Conditional]]:
        """For a posterior that is one part: some of its draws at a time, and their conditional.

        A posterior that is no mixture counts as one draw. There is room for `width` numbers a row.
        """
        (part,) = self.parts
        yield from _conditionals(units, part.posterior, width)

    def conditionals(self, units: Units, width: int = 0) -> Iterator[tuple[Part, Conditional]]:
        for part in self.parts:
            for _, conditional in _conditionals(units, part.posterior, width):
                yield part, conditional

    def scores(self, density: bool, chunk: Chunk) -> Array:
        width = 2 * self.parts[0].posterior.rank + 1
        return self.by_row(chunk, width, partial(self._scores, density))

    def rescored(self, density: bool, conditional: Conditional) -> list[tuple[Array, Array]]:
        return [(conditional.units.rows, self._scores(density, conditional.units))]

    def cells(self, k: int, chunk: Chunk) -> Array:
        """The means, and beside them the standard deviations."""
        mean, sd = self._cells([k], chunk, _measurement)
        part = self.reader.steps.all_slices[k]
        return np.hstack([mean[:, part], sd[:, part]])

    def from_other_cells(self, k: int, chunk: Chunk) -> Moments:
        """As `cells`, where no cell's prediction uses that cell."""
        mean, sd = self._cells([k], chunk, _from_other_cells)
        part = self.reader.steps.all_slices[k]
        return mean[:, part], sd[:, part]

    def filled(self, chunk: Chunk) -> Array:
        """The means, and beside them the standard deviations."""
        steps = self.reader.steps
        missing = np.isnan(chunk.values)
        censored = chunk.sides() != 0
        mean = chunk.values.copy()
        sd = np.where(censored, np.nan, 0.0)  # which stays for a feature that was set aside
        for cells, of_block in ((missing, _measurement), (censored & steps.kept, _beyond_limits)):
            blocks = [k for k, part in enumerate(steps.all_slices) if cells[:, part].any()]
            if blocks:
                moments = self._cells(blocks, chunk._replace(values=chunk.values.copy()), of_block)
                mean[cells], sd[cells] = (x[cells] for x in moments)
        if censored[:, steps.constant].any():
            self._copy_to_other_visits(chunk, mean, sd)
        return np.hstack([mean, sd])

    def log_density(self, k: int, given: Array, chunk: Chunk) -> Array:
        """Of `given` values of a block that is not Gaussian, for the chunk's rows."""
        steps = self.reader.steps
        observation = self.observations[k]
        part = steps.all_slices[k]
        whole = np.full(chunk.values.shape, np.nan)
        whole[:, part] = given
        coded = steps.forward(whole, chunk.design)[:, steps.slices[k]]

        def of_units(units: Units) -> Array:
            total = np.full(coded[units.rows].shape, -np.inf)
            for each, conditional in self.conditionals(units):
                eta, variance = linear_predictor(k, each, conditional)
                own = conditional.posterior.blocks[k].own
                logs = averaging.log_density(
                    observation, coded[units.rows], eta, np.sqrt(variance), own
                )
                with np.errstate(invalid="ignore"):  # a value that is not given stays NaN
                    total = np.logaddexp(total, logs)
            return np.asarray(total - np.log(len(self.parts)))

        # A feature that was set aside for having a sole level is certain to have it again.
        densities = np.where(np.isnan(given) | (not observation.levels), np.nan, 0.0)
        densities[:, steps.kept[part]] = self.by_row(chunk, coded.shape[1], of_units)
        return densities - np.log(steps.scale[part])

    def by_row(self, chunk: Chunk, width: int, function: Callable[[Units], Array]) -> Array:
        table = np.empty((len(chunk.values), width))
        with blas_threads(chunk.values.size):
            for units in self.batches(chunk):
                table[units.rows] = function(units)
        return table

    def _scores(self, density: bool, units: Units) -> Array:
        """The density is that of the posterior means, averaged over the draws if there are any."""
        total = np.full(len(units.data), -np.inf if density else np.nan)

        def moments() -> Iterator[Moments]:
            for part, conditional in self.conditionals(units, self.parts[0].posterior.rank):
                yield component_moments(conditional, _from_shift(part, conditional, in_scores=True))
                if density:
                    point = conditional.posterior.means()
                    at_point = (
                        conditional if point is conditional.posterior else units.condition(point)
                    )
                    logs = np.atleast_2d(at_point.log_density())
                    np.logaddexp(total, np.logaddexp.reduce(logs), out=total)

        mean, sd = mixed(moments(), ndim=2)
        n_draws = sum(part.posterior.n_draws or 1 for part in self.parts)
        return np.column_stack([mean, sd, total - np.log(n_draws)])

    def _copy_to_other_visits(self, chunk: Chunk, *tables: Array) -> None:
        """A feature that never changes counts at one visit, whose censored cell stands for all."""
        steps = self.reader.steps
        data = self.reader.read(chunk._replace(values=chunk.values.copy()))
        counted = np.zeros(chunk.values.shape, dtype=bool)
        counted[:, steps.kept] = ~np.isnan(np.hstack(data.values))
        is_source = counted & steps.constant & (chunk.sides() != 0)
        for table in tables:
            sources = pd.DataFrame(np.where(is_source, table, np.nan))
            of_person = sources.groupby(data.person).transform("first").to_numpy()
            np.copyto(table, of_person, where=~np.isnan(of_person))

    def _cells(self, blocks: Sequence[int], chunk: Chunk, of_block: CellMoments) -> Moments:
        """(row, all features) in the user's units; NaN outside these `blocks`."""
        steps = self.reader.steps
        constant, known = self.reader.constants(chunk)
        known[chunk.sides()[:, constant] != 0] = np.nan
        widths = [steps.n_features[k] for k in blocks]

        def of_units(units: Units) -> Array:
            def moments() -> Iterator[Moments]:
                for part, conditional in self.conditionals(units, sum(widths)):
                    means, variances = zip(
                        *(of_block(k, part, conditional) for k in blocks), strict=True
                    )
                    yield np.concatenate(means, axis=-1), np.concatenate(variances, axis=-1)

            return np.hstack(mixed(moments(), ndim=2))

        table = self.by_row(chunk, 2 * sum(widths), of_units)
        columns = np.split(table, np.cumsum(2 * widths)[:-1], axis=1)
        mean = np.full(chunk.values.shape, np.nan)
        sd = np.full(chunk.values.shape, np.nan)
        for i, k in enumerate(blocks):
            moments = steps.backward(k, columns[i], columns[len(blocks) + i], chunk.design)
            mean[:, steps.all_slices[k]], sd[:, steps.all_slices[k]] = moments
        mean[:, constant] = np.where(np.isnan(known), mean[:, constant], known)
        sd[:, constant] *= np.isnan(known)
        return mean, sd


def _is_one_part(state: State, cohort: Cohort) -> bool:
    """Each of a mixture's draws would have pseudo-observations of its own."""
    steps = state.preprocessing
    if not state.posterior.n_draws:
        return True
    return steps.closed_form and not count_censored(cohort)[steps.kept].any()


def _of_own_rows(predictor: Predictor, k: int, values: Array, chunk: Chunk) -> Array:
    return predictor.log_density(k, values[chunk.start : chunk.start + len(chunk.values)], chunk)


def new_sites(state: State, cohort: Cohort) -> Array:
    """(site): whether the cohort has rows there, and the fit had none."""
    fitted = np.zeros(cohort.n_sites, dtype=bool)
    fitted[: len(state.site_sizes)] = np.array(state.site_sizes) > 0
    return ~fitted if fitted.all() else ~fitted & (cohort.people_by_site() > 0)


def _warn_of_unsettled() -> None:
    warn(
        "Some subjects' scores did not settle, and are approximate. Look for extreme values in "
        "their data.",
        ConvergenceWarning,
    )


def _conditionals(
    units: Units, posterior: ParameterPosterior, width: int
) -> Iterator[tuple[slice, Conditional]]:
    if not posterior.n_draws:
        if not units.settle(posterior):
            _warn_of_unsettled()
        yield slice(0, 1), units.condition(posterior)
        return
    step = units.draws_at_once(posterior, width)
    for start in range(0, posterior.n_draws, step):
        draws = slice(start, start + step)
        yield draws, units.condition(posterior.draws(draws))


def _from_shift(part: Part, conditional: Conditional, in_scores: bool) -> Array | None:
    """(row, factor, factor): the covariance that a new site's shift g adds.

    The data tell ``f + g``. With C the scores' covariance and P their prior's precision, an error
    in g passes into that sum as ``C P``, and into the scores as the rest.
    """
    if part.shift_covariance is None:
        return None
    passed = conditional.covariance @ part.posterior.prior.precision
    if in_scores:
        passed = np.eye(part.posterior.rank) - passed
    passed = passed[conditional.pattern]
    return np.asarray(passed @ part.shift_covariance[conditional.units.data.site] @ passed.mT)


def linear_predictor(
    k: int, part: Part, conditional: Conditional, left_out: bool = False
) -> Moments:
    """Its mean, with the offsets, and its variance, in the solver's units.

    If the cell is `left_out`, they are given all other cells.
    """
    posterior = conditional.posterior
    block = posterior.blocks[k]
    moments = conditional.without_each_cell if left_out else conditional.linear_predictor
    mean, variance = moments(k, block.widening.scores)
    added = _from_shift(part, conditional, in_scores=False)
    if added is not None:
        factors = posterior.factors_of(k)
        loadings = block.mean[:, posterior.n_terms :]
        added = added.take(factors, 1).take(factors, 2)
        variance += np.einsum("iab,ja,jb->ij", added, loadings, loadings, optimize=True)
    return mean + conditional.units.data.offsets[:, k, None], variance


def with_noise(k: int, conditional: Conditional, eta: Array, variance: Array) -> Moments:
    """From a Gaussian cell's linear predictor to a measurement, on the preprocessed scale."""
    units = conditional.units
    block = conditional.posterior.blocks[k]
    site_noise = block.residuals.site_noise[units.data.site, None]
    noise = block.widening.noise * block.noise_variance[..., None, :] * site_noise
    unit = units.observations[k].unit
    return eta * unit, (block.widening.linear_predictor * variance + noise) * unit**2


def _from_other_cells(k: int, part: Part, conditional: Conditional) -> Moments:
    return with_noise(k, conditional, *linear_predictor(k, part, conditional, left_out=True))


def _beyond_limits(k: int, part: Part, conditional: Conditional) -> Moments:
    """Each cell's prediction from all others, cut off at its limit if it is censored."""
    mean, variance = _from_other_cells(k, part, conditional)
    if k in conditional.units.censored:
        cells = conditional.units.censored[k]
        where = cells.row, cells.feature
        limit = cells.limit * conditional.units.observations[k].unit[cells.feature]
        mean[where], variance[where] = truncation.moments(
            mean[where], variance[where], limit, cells.side
        )
    return mean, variance


def _measurement(k: int, part: Part, conditional: Conditional) -> Moments:
    """The mean and variance of a new measurement of each cell, on the preprocessed scale."""
    units = conditional.units
    observation = units.observations[k]
    block = conditional.posterior.blocks[k]
    eta, variance = linear_predictor(k, part, conditional)
    if observation.gaussian:
        return with_noise(k, conditional, eta, variance)
    ceiling = np.inf if block.ceiling is None else block.ceiling
    ceilings = ceiling + units.data.offsets[:, k, None]
    mean, sd = averaging.moments(observation, eta, np.sqrt(variance), block.own, ceilings)
    return mean, sd**2
