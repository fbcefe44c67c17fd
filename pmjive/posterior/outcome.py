"""The posterior of the outcome's regression, and the linear predictors that follow from it.

    eta = d' gamma + z' beta + r' theta

for a row's design d, its scores z, and its features' residuals r in units of their spread.
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pmjive.backend.ops import multiply_by_class
from pmjive.model.outcomes import Likelihood
from pmjive.support.types import Array, Moments


class Regressors(NamedTuple):
    """What the blocks say of some rows, without their outcomes."""

    design: Array  # (row, term)
    scores: Array  # (row, component): means
    covariance: Array  # (pattern, component, component)
    pattern: Array  # (row)
    residuals: Array  # (row, feature): means, which are 0 where nothing is known
    missing: Array  # (row, feature)
    loadings: Array  # (feature, component), in the residuals' units

    def taken(self, rows: Array) -> "Regressors":
        by_row = "design", "scores", "pattern", "residuals", "missing"
        return self._replace(**{name: getattr(self, name)[rows] for name in by_row})


@dataclass(frozen=True, eq=False)
class OutcomeDraws:
    """All chains end to end, aligned as the loadings are."""

    coefficients: Array  # (draw, term and component, column): gamma, then beta
    features: Array  # (draw, feature, column): theta
    likelihoods: tuple[Likelihood, ...]  # with each draw's own parameters


def _not_yet() -> Array:
    return np.empty(0)


@dataclass(frozen=True, eq=False)
class OutcomePosterior:
    likelihood: Likelihood
    mean: Array  # (term and component, column): gamma, then beta
    covariance: Array  # (column, term and component, term and component)
    features: Array  # (feature, column): the means of theta
    feature_variance: Array  # (column): what each unit of squared residual adds to the variance
    #: (column): `unknown` for the best measured of the fitted rows. The likelihood has that in it.
    floor: Array
    #: The learnt prior's variances, of gamma, beta and theta; and each row's power in the
    #: likelihood.
    prior: Array
    power: Array
    #: (feature, column): the part of theta that multiplies a feature's value, not its residual.
    direct: Array
    #: The next three describe the regression in terms of the blocks, and are added once it is
    #: fitted. (group, then features and covariates): their shares of the predictor's variance.
    sources: Array = field(default_factory=_not_yet)
    #: (feature, column): covariances with the linear predictors, each scaled to variance 1.
    pattern: Array = field(default_factory=_not_yet)
    #: (feature): the unit of its residual, on the preprocessed scale.
    spread: Array = field(default_factory=_not_yet)
    draws: OutcomeDraws | None = None  # if it was sampled

    def at_draw(self, index: int) -> "OutcomePosterior":
        """With one draw's coefficients, taken as known."""
        draws = self.draws
        if draws is None:
            return self
        return replace(
            self,
            likelihood=draws.likelihoods[index],
            mean=draws.coefficients[index],
            covariance=np.zeros(self.covariance.shape),
            features=draws.features[index],
            feature_variance=np.zeros(self.feature_variance.shape),
            draws=None,
        )

    def linear_predictor(self, rows: Regressors) -> Moments:
        """(row, column): its mean, and its variance from the coefficients and from missing data."""
        known = np.hstack([rows.design, rows.scores])
        variance = np.einsum("cia,ia->ic", known @ self.covariance, known)
        variance += np.square(rows.residuals).sum(axis=1, keepdims=True) * self.feature_variance
        mean = known @ self.mean + rows.residuals @ self.features
        return mean, variance + (self.unknown(rows) - self.floor).clip(0)

    def unknown(self, rows: Regressors) -> Array:
        """(row, column): the variance that comes from not knowing z, and r where it is missing.

        An error in z changes the observed residuals too, so its coefficient is ``beta - W' theta``
        over the observed features.
        """
        q = rows.design.shape[1]
        noise = (1 - np.square(rows.loadings).sum(axis=1)).clip(0)
        by_pattern = np.einsum("pab,cab->pc", rows.covariance, self.covariance[:, q:, q:])
        variance = by_pattern[rows.pattern]
        variance += rows.missing @ (noise[:, None] * (self.features**2 + self.feature_variance))
        for c, theta in enumerate(self.features.T):
            slope = self.mean[q:, c] - ~rows.missing @ (theta[:, None] * rows.loadings)
            variance[:, c] += np.vecdot(
                multiply_by_class(slope, rows.covariance, rows.pattern), slope
            )
        return np.asarray(variance)

    def rotated(self, matrix: Array) -> "OutcomePosterior":
        """For the scores times an orthogonal `matrix`."""
        change = np.eye(len(self.mean))
        prior = self.prior.copy()
        change[len(change) - len(matrix) :, len(change) - len(matrix) :] = matrix
        prior[: len(change)] = prior[: len(change)] @ change**2
        covariance = change.T @ self.covariance @ change
        return replace(self, mean=change.T @ self.mean, covariance=covariance, prior=prior)
