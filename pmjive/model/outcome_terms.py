"""The outcome in the PyMC model, under the priors that a variational fit has learnt."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmjive.components.structure import Structure
from pmjive.model.names import Names
from pmjive.model.outcomes import Likelihood
from pmjive.support.types import Array, Tensor


class OutcomeCoefficients(NamedTuple):
    """Each has a column for each of the outcome's linear predictors."""

    gamma: Tensor  # (term, column)
    beta: Tensor  # (component, column)
    theta: Tensor  # (feature, column), for residuals on the preprocessed scale

    def predictor(self, design: Array, scores: Tensor, residuals: Tensor) -> Tensor:
        return design @ self.gamma + scores @ self.beta + residuals @ self.theta


@dataclass(frozen=True, eq=False)
class OutcomeTerms:
    likelihood: Likelihood
    variance: Array  # of the coefficients on the design, the scores and the residuals
    power: float
    #: (feature), on the preprocessed scale: its sd, and the variance of its typical residual.
    spread: Array
    noise: Array

    @property
    def sd(self) -> Array:
        """The prior's, with a floor that keeps its density finite."""
        return np.asarray(np.sqrt(self.variance).clip(1e-6))

    def variable_names(self, names: Names, structure: Structure) -> list[str]:
        """Those of gamma, each group's beta and theta, and then the likelihood's own."""
        betas = [f"outcome_{names.scores(group)}" for group in structure.groups]
        return ["outcome_design", *betas, "outcome_features", *self.likelihood.variables]

    def declare(self, names: Names, structure: Structure, n_terms: int) -> OutcomeCoefficients:
        n_features = len(self.spread)
        width = self.likelihood.width
        if len(self.variance) != n_terms + structure.rank + n_features:
            raise ValueError("These priors are of another model's outcome; use those of this one.")
        pm.modelcontext(None).add_coord("outcome_column", np.arange(width))
        sd = self.sd[:, None]
        gamma = pm.Normal("outcome_design", 0, sd[:n_terms], shape=(n_terms, width))
        betas = [np.zeros((0, width))]
        for group in structure.groups:
            dims = names.component(group), "outcome_column"
            name = f"outcome_{names.scores(group)}"
            betas.append(pm.Normal(name, 0, sd[n_terms:][group.columns], dims=dims))
        theta = pm.Normal("outcome_features", 0, sd[-n_features:], shape=(n_features, width))
        return OutcomeCoefficients(gamma, pt.concatenate(betas), theta / self.spread[:, None])

    def observe(
        self,
        coefficients: OutcomeCoefficients,
        design: Array,
        scores: Tensor,
        residuals: Tensor,
        values: Array,
    ) -> Tensor:
        """``eta = d' gamma + z' beta + r' theta``, for the rows whose outcome is known."""
        known = np.flatnonzero(~np.isnan(values[:, 0]))
        eta = coefficients.predictor(design[known], scores[known], residuals[known])
        distribution, observed, _ = self.likelihood.distribution(eta, values[known])
        if self.power == 1:
            return pm.modelcontext(None).register_rv(distribution, "outcome", observed=observed)
        # A person's rows tell of the same outcome.
        return pm.Potential("outcome", self.power * pt.sum(pm.logp(distribution, observed)))

    def observe_at_points(self, etas: Tensor, weights: Array, values: Array) -> None:
        """With the scores integrated out, by a quadrature over `etas` (point, row, column).

        The `values` are those of the same rows, and all known.
        """
        n_points = len(weights)
        stacked = etas.reshape((n_points * len(values), self.likelihood.width))
        repeated = np.tile(values, (n_points, 1))
        distribution, observed, row = self.likelihood.distribution(stacked, repeated)
        by_row = pt.zeros(len(repeated), dtype="float64")[row].inc(pm.logp(distribution, observed))
        terms = by_row.reshape((n_points, len(values))) + np.log(weights)[:, None]
        largest = terms.max(axis=0)
        pm.Potential("outcome", largest + pt.log(pt.exp(terms - largest).sum(axis=0)))
