"""The PyMC variables that a study with people or sites adds to a block's linear predictor."""

from dataclasses import dataclass

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pmjive.model.flat import Flat
from pmjive.model.level_priors import Basis, Residuals
from pmjive.model.names import STANDARD_RESIDUALS, Names
from pmjive.support.types import Array, Tensor

STUDY_TERM = "study_term"


@dataclass(frozen=True, eq=False)
class StudyTerms:
    """One block's learnt priors, in the solver's units."""

    centre: Array  # (term, feature): of the coefficients on the trend's terms and the sites
    variance: Array  # (term)
    residuals: Residuals

    def effects(self, names: Names, k: int, unit: Array, flat: bool) -> Tensor:
        """The variable of the coefficients on the trend's terms and the sites."""
        dims = STUDY_TERM, names.feature(k)
        if flat:
            return Flat(names.effects(k), dims=dims)
        sd = np.sqrt(self.variance)[:, None] * unit
        return pm.Normal(names.effects(k), self.centre * unit, sd, dims=dims)

    def site_prior(self, n_sites: int) -> tuple[Array, float]:
        """The mean (feature, site) and the variance of the sites' effects."""
        return self.centre[-n_sites:].T, float(self.variance[-1])

    def personal(self, names: Names, k: int, basis: Basis, scale: Tensor) -> Tensor:
        """The part of the residuals that lasts in a person, where the noise has the sd `scale`."""
        if not self.residuals.personal.size:
            return 0.0
        basis = basis.before(self.residuals.personal.shape[1])
        sd = self.residuals.sd(basis)
        white = pm.Normal(names.own(STANDARD_RESIDUALS, k), shape=sd.shape)
        return basis.combine(pt.as_tensor(white) * sd) * scale
