"""Generalised least squares for the scores' mean, with the scores integrated out.

A predictor's effect on the scores competes with every other term of the design, since a term's
coefficients can move along the loadings: ``c_d + W a_d`` is the same as the slope ``a_d`` in the
scores' mean. So all columns are regressed together, the others under their coefficients' priors.
Sites are absorbed, as in a fixed-effects regression, which keeps the cost linear in them.
"""

from dataclasses import dataclass

import numpy as np

from pmjive.backend.ops import sums_by_class
from pmjive.data.prepare import Prepared
from pmjive.data.preprocessing.confounding import OWN_VARIANCE
from pmjive.data.preprocessing.design import Role
from pmjive.engine.sums import MeanSums
from pmjive.engine.units import Conditional
from pmjive.model import constants
from pmjive.posterior.parameters import ParameterPosterior
from pmjive.support.types import Array


@dataclass(frozen=True, eq=False)
class ScoreRegression:
    predictors: Array  # their positions among the design's columns
    site_means: Array  # (site, column), less the mean of all rows
    #: (predictor, contrast): the same positions, each main effect's beside that of any rate's.
    pairs: Array
    covariance: Array  # (predictor, predictor): over the rows with data

    @classmethod
    def of(cls, prepared: Prepared) -> "ScoreRegression":
        cohort = prepared.cohort
        design = prepared.preprocessing.design
        predictors = design.positions(Role.PREDICTOR)
        measured = prepared.availability.any(axis=1)
        columns = prepared.design_matrix()[measured]
        site = cohort.site[measured]
        n_sites = max(cohort.n_sites, 1)
        centred = columns - columns.mean(axis=0)
        site_means = np.zeros((n_sites, columns.shape[1]))
        if cohort.n_sites:
            sizes = np.bincount(site, minlength=n_sites).clip(1)
            site_means = sums_by_class(centred, site, n_sites) / sizes[:, None]
            # A covariate that stands for the sites keeps the effect that its prior has given it.
            absorbed = (centred - site_means[site]).var(axis=0) > OWN_VARIANCE * columns.var(axis=0)
            absorbed[predictors] = True
            site_means *= absorbed
        pairs = predictors.reshape(2 if len(design.rates) else 1, -1).T
        covariance = centred[:, predictors].T @ centred[:, predictors] / len(centred)
        return cls(predictors, site_means, pairs, covariance)

    def sums(self, conditional: Conditional) -> MeanSums:
        data = conditional.units.data
        columns = data.design - self.site_means[data.site]
        return conditional.mean_sums(columns, data.design[:, self.pairs])

    def precision(self, sums: MeanSums, posterior: ParameterPosterior) -> Array:
        """Of all slopes, as a square matrix that runs over the factors within each column."""
        from_priors = along_loadings(posterior)[0]
        from_priors[self.predictors] = posterior.prior.precision / constants.EFFECT_SD**2
        precision = sums.information.copy()
        np.einsum("ddab->dab", precision)[...] += from_priors
        size = posterior.n_terms * posterior.rank
        precision = precision.swapaxes(1, 2).reshape(size, size)
        # Under flat priors, collinear covariates would leave it singular.
        return np.asarray(precision + 1e-10 * np.diag(precision.diagonal() + 1))


def along_loadings(posterior: ParameterPosterior) -> tuple[Array, Array]:
    """The curvature and the gradient of the coefficients' log prior, in each ``a_d``.

    They are ``sum_j E[w_j w_j'] / v_d`` (column, factor, factor) and ``-sum_j E[c_jd w_j] / v_d``.
    """
    q = posterior.n_terms
    curvature = np.zeros((q, posterior.rank, posterior.rank))
    gradient = np.zeros((q, posterior.rank))
    for k, block in enumerate(posterior.blocks):
        factors = posterior.factors_of(k)
        second = block.centred().second
        precision = 1 / block.prior.variance[:q, None]
        curvature[:, factors[:, None], factors] += precision[..., None] * second[q:, q:]
        gradient[:, factors] -= precision * second[:q, q:]
    return curvature, gradient
