"""Data like the observed, replicated from any result, and the discrepancies of both."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pmjive.checks import statistics
from pmjive.checks.residuals import quantile_residuals
from pmjive.checks.statistics import Discrepancies, Key
from pmjive.data.preprocessing.steps import standardised
from pmjive.data.statistics.held import Statistics
from pmjive.estimates.prediction import Predictor
from pmjive.estimates.state import State
from pmjive.model import averaging
from pmjive.posterior.parameters import BlockPosterior, ParameterPosterior
from pmjive.posterior.pseudo import Subjects
from pmjive.solvers.search import Options, maximise
from pmjive.support.types import Array

#: The last digits of a likelihood change neither a check nor an interval.
REFIT = Options(tol=1e-3, max_iter=1000)


class Latent(NamedTuple):
    scores: Array
    etas: list[Array]  # each block's linear predictors


@dataclass(frozen=True, eq=False)
class Replicator:
    """Holds no more than it needs, since it travels to other processes."""

    state: State  # without its subjects
    posterior: ParameterPosterior
    subjects: Subjects
    design: Array
    refit: bool  # a parametric bootstrap of maximum likelihood

    @classmethod
    def of(cls, state: State, refit: bool) -> "Replicator":
        cohort = state.need_cohort("predictive_check")
        subjects = Predictor.of(state, cohort).subjects(cohort.whole())
        bare = replace(state, subjects=None, cohort=None)
        return cls(bare, state.posterior, subjects, cohort.design, refit)

    def __call__(
        self, position: float, rng: np.random.Generator
    ) -> tuple[Discrepancies, Discrepancies, Array, bool]:
        """Under one draw of the parameters, or the one at `position` among a posterior's.

        Returns the data's discrepancies, a replicate's, its preprocessed values, and whether its
        refit converged. At its own scores a replicate's residuals are standard normal in any
        family.
        """
        state, table, steps = self.state, self.subjects.table, self.state.preprocessing
        drawn, new = self.parameters_at(position, rng), dict[Key, float]()
        values, latent, noise = self.replicate(drawn, rng)
        observed, etas, residuals = self._measure(self.subjects, drawn, rng)
        for k in self.subjects.curved:
            each, own, part = state.observations[k], drawn.blocks[k].own, steps.slices[k]
            other = self.replicate(drawn, rng)[0][:, part] if each.levels else values[:, part]
            seen = table.values[k], etas[k], residuals[k]
            made = values[:, part], latent.etas[k], noise[:, part]
            observed.values.update(statistics.of_family(k, each, *seen, other, own))
            new |= statistics.of_family(k, each, *made, other, own)
        if self.refit:
            return observed, *self._refitted(values, rng)
        replicated = self._discrepancies(noise, latent.scores)
        replicated.values.update(new)
        return observed, replicated, values, True

    def parameters_at(self, position: float, rng: np.random.Generator) -> ParameterPosterior:
        """The draw at `position` in [0, 1) among a posterior's; or else a new one."""
        if self.state.draws is None and not self.posterior.n_draws:
            return self.posterior.drawn(rng)
        n_draws = len(self.state.parameters.flat())
        return self.state.at_draw(int(position * n_draws + 1e-9)).posterior

    def replicate(
        self, drawn: ParameterPosterior, rng: np.random.Generator
    ) -> tuple[Array, Latent, Array]:
        """New preprocessed features, missing where the data are, with their scores and errors."""
        missing = np.hstack(self.subjects.table.values) * 0
        latent, observations = self._from_prior(drawn, rng), self.subjects.observations
        noise, blocks = missing + rng.standard_normal(missing.shape), []
        for k, (each, block) in enumerate(zip(observations, drawn.blocks, strict=True)):
            eta, errors = latent.etas[k], noise[:, self.state.preprocessing.slices[k]]
            gaussian = (eta + errors * self._noise_sd(block)) * each.unit
            blocks.append(gaussian if each.gaussian else averaging.draw(each, eta, block.own, rng))
        return missing + np.hstack(blocks), latent, noise

    def _refitted(
        self, values: Array, rng: np.random.Generator
    ) -> tuple[Discrepancies, Array, bool]:
        state, steps = self.state, self.state.preprocessing
        again = standardised(values, self.design, steps.scaled)[0]
        summary = Statistics.of_subjects(again, steps.n_features, state.isotropic)
        found = maximise(summary, state.structure, state.parameters, REFIT, rng)
        table = self.subjects.table._replace(values=[again[:, part] for part in steps.slices])
        posterior = replace(state, parameters=found.parameters).posterior
        measured = self._measure(Subjects(table, state.observations), posterior, rng)
        return measured[0], values, found.converged

    def _measure(
        self, subjects: Subjects, drawn: ParameterPosterior, rng: np.random.Generator
    ) -> tuple[Discrepancies, list[Array], list[Array]]:
        """At one draw of the scores given the data; also the linear predictors and residuals."""
        (scores, etas), residuals = self._given_data(subjects, drawn, rng), []
        for k, (each, block) in enumerate(zip(subjects.observations, drawn.blocks, strict=True)):
            if each.gaussian:
                residuals.append((subjects.table.values[k] - etas[k]) / self._noise_sd(block))
            else:
                given = subjects.table.values[k], etas[k], block.own
                residuals.append(quantile_residuals(each, *given, rng))
        return self._discrepancies(np.hstack(residuals), scores), etas, residuals

    def _discrepancies(self, residuals: Array, scores: Array) -> Discrepancies:
        state, slices = self.state, self.state.preprocessing.slices
        return statistics.of_residuals(residuals, scores, state.structure, slices, state.isotropic)

    def _from_prior(self, drawn: ParameterPosterior, rng: np.random.Generator) -> Latent:
        return self._at(drawn, drawn.prior.draw(len(self.design), rng))

    def _given_data(
        self, subjects: Subjects, drawn: ParameterPosterior, rng: np.random.Generator
    ) -> Latent:
        return self._at(
            drawn, np.concatenate([x.draw(rng) for _, x in subjects.conditioned(drawn)])
        )

    def _noise_sd(self, block: BlockPosterior) -> Array:
        return np.sqrt(block.noise_variance)

    def _at(self, drawn: ParameterPosterior, scores: Array) -> Latent:
        table = self.subjects.table
        regressors, blocks = np.hstack([table.design, scores]), enumerate(drawn.blocks)
        return Latent(
            scores, [regressors @ x.mean.T + table.offsets[:, k, None] for k, x in blocks]
        )
