"""Data like the observed, replicated from any result, and the discrepancies of both."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pmjive.checks import statistics
from pmjive.checks.residuals import quantile_residuals
from pmjive.checks.statistics import Discrepancies
from pmjive.components import truncation
from pmjive.data.preprocessing.row_data import RowData, RowReader
from pmjive.data.preprocessing.steps import standardised
from pmjive.data.statistics.held import Statistics
from pmjive.engine import batches
from pmjive.engine.units import Latents, Units
from pmjive.estimates.state import State, posterior_at
from pmjive.model import averaging
from pmjive.posterior.parameters import BlockPosterior, ParameterPosterior
from pmjive.solvers.search import Options, maximise
from pmjive.support.types import Array

#: The last digits of a likelihood change neither a check nor an interval.
REFIT = Options(tol=1e-3, max_iter=1000)


class Predictors(NamedTuple):
    """One draw of every row's latent variables."""

    scores: Array  # (row, component)
    etas: list[Array]  # each block's linear predictors


class Replicate(NamedTuple):
    values: Array  # preprocessed, censored, and missing where the data are
    predictors: Predictors
    errors: Array  # standard normal; a Gaussian cell's made its value


@dataclass(frozen=True, eq=False)
class Replicator:
    """Holds no more than it needs, since it travels to other processes."""

    state: State  # without its subjects
    rows: RowData
    units: Sequence[Units]  # with the pseudo-observations of a posterior that is no mixture
    design: Array  # the covariates in the user's units
    refit: bool  # a parametric bootstrap of maximum likelihood
    limits: tuple[Array, Array] | None  # each cell's lower and upper one, preprocessed

    @classmethod
    def of(cls, state: State, refit: bool) -> "Replicator":
        cohort = state.need_cohort("predictive_check")
        rows = RowReader.of(state.preprocessing, state.unit, cohort).read(cohort.whole())
        units = batches.of_subjects(rows, state.observations, state.posterior.size)
        for batch in () if state.posterior.n_draws else units:
            batch.settle(state.posterior)
        limits = state.preprocessing.forward_limits(cohort) if cohort.limits else None
        bare = replace(state, subjects=None, cohort=None)
        return cls(bare, rows, units, cohort.design, refit, limits)

    def __call__(
        self, position: float, rng: np.random.Generator
    ) -> tuple[Discrepancies, Discrepancies, Array, bool]:
        """Under one draw of the parameters, or the one at `position` among a posterior's.

        Returns the data's discrepancies, a replicate's, its preprocessed values, and whether its
        refit converged. At its own scores a replicate's residuals are standard normal in any
        family.
        """
        steps = self.state.preprocessing
        drawn = self.parameters_at(position, rng)
        replicate = self.replicate(drawn, rng)
        predictors, residuals = self._given_data(self.rows, self._units_for(drawn), drawn, rng)
        observed = self._discrepancies(np.hstack(residuals), predictors.scores)
        if self.refit:
            replicated, converged = self._refitted(replicate.values, rng)
            return observed, replicated, replicate.values, converged
        replicated = self._discrepancies(replicate.errors, replicate.predictors.scores)
        for k in steps.codings:
            observation = self.state.observations[k]
            part = steps.slices[k]
            own = drawn.blocks[k].own
            other = (self.replicate(drawn, rng) if observation.levels else replicate).values[
                :, part
            ]
            seen = self.rows.values[k], predictors.etas[k], residuals[k]
            made = (
                replicate.values[:, part],
                replicate.predictors.etas[k],
                replicate.errors[:, part],
            )
            observed.values.update(statistics.of_family(k, observation, *seen, other, own))
            replicated.values.update(statistics.of_family(k, observation, *made, other, own))
        return observed, replicated, replicate.values, True

    def parameters_at(self, position: float, rng: np.random.Generator) -> ParameterPosterior:
        """The draw at `position` in [0, 1) among a posterior's; or else a new one."""
        posterior = self.state.posterior
        if not posterior.n_draws:
            return posterior.drawn(rng)
        return posterior.draws(int(position * posterior.n_draws + 1e-9))

    def replicate(self, drawn: ParameterPosterior, rng: np.random.Generator) -> Replicate:
        """With new scores and residuals, at the same visits and sites."""
        latents = [units.draw(drawn, rng) for units in self.units]
        predictors = self._assembled(self.units, latents, drawn)
        missing = np.hstack(self.rows.values) * 0
        errors = missing + rng.standard_normal(missing.shape)
        blocks = []
        for k, observation in enumerate(self.state.observations):
            block = drawn.blocks[k]
            eta = predictors.etas[k]
            if observation.gaussian:
                noise = errors[:, self.state.preprocessing.slices[k]] * self._noise_sd(block)
                blocks.append((eta + noise) * observation.unit)
            else:
                blocks.append(averaging.draw(observation, eta, block.own, rng))
        values = missing + np.hstack(blocks)
        if self.limits is not None:
            values = values.clip(*self.limits)
        return Replicate(values, predictors, errors)

    def _units_for(self, drawn: ParameterPosterior) -> Sequence[Units]:
        """Each of a mixture's draws has pseudo-observations of its own."""
        if not self.state.posterior.n_draws or not any(x.approximated for x in self.units):
            return self.units
        units = batches.of_subjects(self.rows, self.state.observations, drawn.size)
        for batch in units:
            batch.settle_roughly(drawn)
        return units

    def _refitted(self, values: Array, rng: np.random.Generator) -> tuple[Discrepancies, bool]:
        state = self.state
        steps = state.preprocessing
        again = standardised(values, self.design, steps.scaled)[0]
        summary = Statistics.of_subjects(again, steps.n_features, state.isotropic)
        solution = maximise(summary, state.structure, state.parameters, REFIT, rng)
        rows = replace(self.rows, values=[again[:, part] for part in steps.slices])
        point = posterior_at(solution.parameters, state.structure, steps)
        units = batches.of_subjects(rows, state.observations, point.size)
        predictors, residuals = self._given_data(rows, units, point, rng)
        return self._discrepancies(np.hstack(residuals), predictors.scores), solution.converged

    def _given_data(
        self,
        rows: RowData,
        units: Sequence[Units],
        drawn: ParameterPosterior,
        rng: np.random.Generator,
    ) -> tuple[Predictors, list[Array]]:
        """One draw of the latent variables given the data, and each block's residuals from it."""
        latents = [batch.condition(drawn).draw(rng) for batch in units]
        predictors = self._assembled(units, latents, drawn)
        residuals = []
        for k, observation in enumerate(self.state.observations):
            block = drawn.blocks[k]
            eta = predictors.etas[k]
            if observation.gaussian:
                values = rows.values[k]
                sd = self._noise_sd(block)
                if k in rows.sides:
                    values = truncation.completed(values, rows.sides[k], eta, sd, rng)
                residuals.append((values - eta) / sd)
            else:
                residuals.append(
                    quantile_residuals(observation, rows.values[k], eta, block.own, rng)
                )
        return predictors, residuals

    def _assembled(
        self, units: Sequence[Units], latents: Sequence[Latents], drawn: ParameterPosterior
    ) -> Predictors:
        scores = np.empty((len(self.rows), drawn.rank))
        etas = [np.empty(values.shape) for values in self.rows.values]
        for batch, of_batch in zip(units, latents, strict=True):
            scores[batch.rows] = of_batch.scores
            for eta, part in zip(etas, batch.linear_predictors(drawn, of_batch), strict=True):
                eta[batch.rows] = part
        return Predictors(scores @ np.linalg.inv(drawn.change).T, etas)

    def _discrepancies(self, residuals: Array, scores: Array) -> Discrepancies:
        state = self.state
        slices = state.preprocessing.slices
        return statistics.of_residuals(residuals, scores, state.structure, slices, state.isotropic)

    def _noise_sd(self, block: BlockPosterior) -> Array:
        site_noise = block.residuals.site_noise[self.rows.site, None]
        return np.asarray(np.sqrt(site_noise * block.noise_variance))
