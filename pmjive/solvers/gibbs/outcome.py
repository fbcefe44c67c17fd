"""The outcome's likelihood, which every other update must heed, and its own variables' update.

    eta = d' gamma + z' beta + r' theta

The residuals r depend on all of the blocks' parameters, as `Declared.observe_outcome` has it.
"""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from pmjive.model import censoring, constants
from pmjive.model.observation import NARROWEST, nodes
from pmjive.model.outcomes import Hazard, Likelihood
from pmjive.solvers.gibbs.cells import RecentMoments
from pmjive.solvers.gibbs.draw import BlockDraw, Draw, OutcomeDraw
from pmjive.solvers.gibbs.layout import OutcomeLayout, SamplerLayout
from pmjive.solvers.gibbs.metropolis import StepSizes, accepted, rotated, slice_step
from pmjive.solvers.gibbs.mixtures import NormalPrior
from pmjive.support.types import Array, Moments

# A block's features are accepted in this many sets. All at once would move the outcome too far.
_SETS = 8
# Proposals for the coefficients from one factorisation, which costs more than all of them.
_ROUNDS = 5
# For central differences of a family's log density; their error is about its square.
_DIFFERENCE = 1e-5
# The bracket for the logarithm of one of the likelihood's own parameters.
_BRACKET = 2 * constants.PARAMETER_SD


class OutcomeUpdates:
    def __init__(self, layout: SamplerLayout, outcome: OutcomeLayout) -> None:
        self.layout = layout
        self.outcome = outcome
        self.known = np.flatnonzero(~np.isnan(outcome.values[:, 0]))
        self.values = outcome.values[self.known]
        self.sd = outcome.terms.sd
        widths = [values.shape[1] for values in outcome.features]
        self.slices = [
            slice(end - width, end) for end, width in zip(np.cumsum(widths), widths, strict=True)
        ]
        self.steps = StepSizes(outcome.terms.likelihood.width, np.pi)
        self.moments: RecentMoments | None = None

    @property
    def prior(self) -> NormalPrior:
        """Of gamma, and of beta on the factors."""
        n_terms = self.layout.n_terms
        root = np.diag(1 / self.sd[: n_terms + self.layout.rank])
        root[n_terms:, n_terms:] = self.layout.to_factors @ root[n_terms:, n_terms:]
        return NormalPrior(root @ root.T)

    def log_likelihood(self, draw: Draw) -> Array:
        """(row)."""
        by_row = np.zeros(len(draw.scores))
        by_row[self.known] = self._log_density(_of(draw).likelihood, self._predictor(draw))
        return by_row

    def screened(
        self, k: int, draw: Draw, proposal: BlockDraw, together: bool, rng: np.random.Generator
    ) -> Array:
        """(feature): where the outcome accepts a `proposal` for a block's features.

        The proposal must be reversible under the posterior without the outcome, for each feature
        by itself, or for all `together` (delayed acceptance; Christen and Fox, 2005).
        """
        own = _of(draw)
        change = self._residuals(k, proposal, draw) - self._residuals(k, draw.blocks[k], draw)
        theta = own.features[:, self.slices[k]]
        eta = self._predictor(draw)
        current = self._log_density(own.likelihood, eta).sum()
        kept = np.zeros(change.shape[1], dtype=bool)
        for features in np.array_split(rng.permutation(len(kept)), 1 if together else _SETS):
            moved = eta + change[:, features] @ theta[:, features].T
            proposed = self._log_density(own.likelihood, moved).sum()
            if accepted(proposed - current, rng):
                kept[features] = True
                eta = moved
                current = proposed
        return kept

    def updated(self, draw: Draw, tuning: bool, rng: np.random.Generator) -> OutcomeDraw:
        """Each column of coefficients in turn, and then the likelihood's own parameters."""
        own = _of(draw)
        n_terms = self.layout.n_terms
        size = n_terms + self.layout.rank
        # On these regressors, which have the components' scores, the prior is standard normal.
        regressors = self._regressors(draw)
        regressors[:, n_terms:size] = regressors[:, n_terms:size] @ self.layout.to_components.T
        regressors *= self.sd
        standard = np.hstack([own.coefficients, own.features])
        standard[:, n_terms:size] = standard[:, n_terms:size] @ self.layout.to_factors
        standard /= self.sd
        eta = regressors @ standard.T
        if self.moments is None:
            self.moments = RecentMoments(eta)
        elif tuning:
            self.moments.add(eta)

        angles = self.steps.drawn(rng)
        rates = np.zeros(len(standard))
        gram = regressors @ regressors.T if len(regressors) < len(self.sd) else None
        for c in range(len(standard)):
            terms = self._pseudo_observations(own.likelihood, eta, c, self.moments)
            mean, deviations = _ridge_draws(regressors, gram, *terms, rng)
            log_weight = partial(self._log_weight, own.likelihood, eta, c, *terms)
            for deviation in deviations:
                proposal = rotated(standard[c], mean, deviation, angles[c])
                moved = regressors @ proposal
                if accepted(log_weight(moved) - log_weight(eta[:, c]), rng):
                    standard[c] = proposal
                    eta[:, c] = moved
                    rates[c] += 1 / _ROUNDS
        if tuning:
            self.steps.tune(rates)
        likelihood = self._with_parameters(own.likelihood, eta, rng)
        if len(standard) > 1:  # what all classes have in common changes no probability
            common = rng.standard_normal(standard.shape[1]) / np.sqrt(len(standard))
            standard += common - standard.mean(axis=0)
        coefficients = standard * self.sd
        if isinstance(likelihood, Hazard):
            likelihood, coefficients[0, 0] = self._with_level(likelihood, coefficients[0, 0], rng)
        coefficients[:, n_terms:size] = coefficients[:, n_terms:size] @ self.layout.to_components
        return OutcomeDraw(coefficients[:, :size], coefficients[:, size:], likelihood)

    def _log_density(self, likelihood: Likelihood, eta: Array) -> Array:
        return self.outcome.terms.power * likelihood.log_density(self.values, eta)

    def _predictor(self, draw: Draw) -> Array:
        own = _of(draw)
        return np.asarray(self._regressors(draw) @ np.hstack([own.coefficients, own.features]).T)

    def _regressors(self, draw: Draw) -> Array:
        scores = draw.scores if draw.lasting is None else draw.lasting
        residuals = [self._residuals(k, block, draw) for k, block in enumerate(draw.blocks)]
        return np.hstack([self.layout.terms[self.known], scores[self.known], *residuals])

    def _residuals(self, k: int, block: BlockDraw, draw: Draw) -> Array:
        """(known row, feature), in units of the features' spread."""
        layout = self.layout
        observation = layout.observations[k]
        values = self.outcome.features[k]
        residuals = np.zeros(values.shape) + block.personal * observation.unit
        if not self.outcome.of_person:
            eta = layout.signal(k, block, draw.scores) + block.personal
            if k in layout.approximated:
                eta += layout.rows.offsets[:, k, None]
                rise = observation.varying(values, eta + _DIFFERENCE, block.own)
                rise -= observation.varying(values, eta - _DIFFERENCE, block.own)
                gradient = rise / (2 * _DIFFERENCE * observation.unit)
                residuals += gradient * self.outcome.terms.noise[self.slices[k]]
            else:
                eta *= observation.unit
                left = np.where(np.isnan(values), 0, values - eta)
                if k in layout.rows.sides:
                    sides = layout.rows.sides[k]
                    noise = self.outcome.terms.noise[self.slices[k]]
                    left = np.where(sides, censoring.residual(eta, noise, values, sides), left)
                residuals += left
        return np.asarray(residuals[self.known] / self.outcome.terms.spread[self.slices[k]])

    def _at_column(self, likelihood: Likelihood, eta: Array, c: int, column: Array) -> Array:
        """(..., row): the log density with other values in one column of the predictor."""
        moved = np.broadcast_to(eta, (*column.shape, eta.shape[1])).copy()
        moved[..., c] = column
        return self._log_density(likelihood, moved)

    def _pseudo_observations(
        self, likelihood: Likelihood, eta: Array, c: int, moments: RecentMoments
    ) -> Moments:
        """w and h for one column, given the others. For a normal outcome they are exact."""
        mean = moments.mean[:, c]
        sd = np.sqrt(moments.variance[:, c]).clip(NARROWEST, constants.WIDEST_SD)
        points, weights = nodes(constants.NODES)
        density = self._at_column(likelihood, eta, c, mean + points[:, None] * sd)
        gradient = (weights * points) @ density / sd
        curvature = np.maximum((weights * (1 - points**2)) @ density / sd**2, 1e-6)
        return curvature, gradient + curvature * mean

    def _log_weight(
        self, likelihood: Likelihood, eta: Array, c: int, w: Array, h: Array, column: Array
    ) -> Array:
        true = self._at_column(likelihood, eta, c, column).sum()
        return np.asarray(true - (h - w * column / 2) @ column)

    def _with_parameters(
        self, likelihood: Likelihood, eta: Array, rng: np.random.Generator
    ) -> Likelihood:
        """Slice sampling of each one's logarithm."""
        fitted = self.outcome.terms.likelihood
        for name, values in likelihood.variables.items():

            def log_density(start: Array, direction: Array, step: float, name: str = name) -> float:
                logarithms = start + step * direction
                moved = fitted.at({name: np.exp(logarithms)})
                return float(self._log_density(moved, eta).sum()) + fitted.log_prior(logarithms)

            logarithms = np.log(values)
            for direction in np.eye(values.size).reshape(values.size, *values.shape):
                step = slice_step(partial(log_density, logarithms, direction), _BRACKET, rng)
                logarithms = logarithms + step * direction
            likelihood = fitted.at({name: np.exp(logarithms)})
        return likelihood

    def _with_level(
        self, hazard: Hazard, intercept: float, rng: np.random.Generator
    ) -> tuple[Likelihood, float]:
        """Move between the intercept and the baseline hazard, whose product alone matters."""
        fitted = self.outcome.terms.likelihood

        def log_density(step: float) -> float:
            of_intercept = -(((intercept + step) / self.sd[0]) ** 2) / 2
            return float(of_intercept + fitted.log_prior(np.log(hazard.rates) - step))

        step = slice_step(log_density, _BRACKET, rng)
        return replace(hazard, rates=hazard.rates * np.exp(-step)), intercept + step


def _of(draw: Draw) -> OutcomeDraw:
    assert draw.outcome is not None
    return draw.outcome


def _ridge_draws(
    regressors: Array, gram: Array | None, w: Array, h: Array, rng: np.random.Generator
) -> Moments:
    """The mean of standard normal coefficients given Gaussian terms, and draws less that mean.

    Both are ``inv(I + X' W X)`` times a vector. With fewer rows than coefficients, Woodbury's
    identity gives that from the `gram` matrix ``X X'`` (Bhattacharya et al., 2016).
    """
    root = np.sqrt(w)
    weighted = regressors * root[:, None]
    perturbed = rng.standard_normal((_ROUNDS, len(w))) @ weighted
    perturbed += rng.standard_normal(perturbed.shape)
    right = np.vstack([h @ regressors, perturbed]).T
    if gram is None:
        solved = cho_solve(cho_factor(np.eye(len(right)) + weighted.T @ weighted), right)
    else:
        factor = cho_factor(np.eye(len(w)) + root[:, None] * gram * root)
        solved = right - weighted.T @ cho_solve(factor, weighted @ right)
    return solved[:, 0], solved[:, 1:].T
