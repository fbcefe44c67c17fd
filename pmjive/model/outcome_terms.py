"""The outcome in the PyMC model, under the priors that a variational fit has learnt."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmjive.components.structure import Group
from pmjive.model.names import Names
from pmjive.model.outcomes import Likelihood
from pmjive.support.types import Array, Tensor


@dataclass(frozen=True, eq=False)
class OutcomeTerms:
    likelihood: Likelihood
    variance: Array  # of the coefficients on the design, the scores and the residuals
    power: float
    #: (feature), on the preprocessed scale: its sd, and the variance of its typical residual.
    spread: Array
    noise: Array

    def observe(
        self,
        names: Names,
        design: Array,
        scores: Mapping[Group, Tensor],
        residuals: Tensor,
        values: Array,
    ) -> None:
        """``eta = d' gamma + z' beta + r' theta``, for the rows whose outcome is known."""
        model, known = pm.modelcontext(None), np.flatnonzero(~np.isnan(values[:, 0]))
        q, p, width = design.shape[1], len(self.spread), self.likelihood.width
        if len(self.variance) != q + sum(group.rank for group in scores) + p:
            raise ValueError("These priors are of another model's outcome; use those of this one.")
        model.add_coord("outcome_column", np.arange(width))
        sd = np.sqrt(self.variance).clip(1e-6)[:, None]
        eta = design[known] @ pm.Normal("outcome_design", 0, sd[:q], shape=(q, width))
        for group, z in scores.items():
            dims, own = (names.component(group), "outcome_column"), sd[q:][group.columns]
            eta += z[known] @ pm.Normal(f"outcome_{names.scores(group)}", 0, own, dims=dims)
        eta += (residuals[known] / self.spread) @ pm.Normal(
            "outcome_features", 0, sd[-p:], shape=(p, width)
        )
        distribution, observed = self.likelihood.distribution(eta, values[known])
        if self.power == 1:
            model.register_rv(distribution, "outcome", observed=observed)
        else:  # a person's rows tell of the same outcome
            pm.Potential("outcome", self.power * pt.sum(pm.logp(distribution, observed)))
