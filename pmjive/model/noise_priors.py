"""The priors of a Gaussian block's noise in a variational fit, and of a family's parameters."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pymc as pm
from scipy.special import digamma, gammaln

from pmjive.data.statistics.held import DIAGONAL_FLOOR
from pmjive.model import constants
from pmjive.model.priors import ByValue
from pmjive.support.types import Array, Tensor

# A feature with next to no cells still gets a posterior with a mean.
_LEAST_EXCESS = 0.25


class Noise(NamedTuple):
    """Gamma distributions of the precisions, and their term of the ELBO."""

    precision: Array  # the mean
    shape: Array
    prior: "NoisePrior"
    elbo: float


@dataclass(frozen=True, eq=False)
class InverseGammaNoise(ByValue):
    """The prior of the noise variances, relative to the data's, which PyMC gives as `scale`."""

    shape: float
    rate: Array  # (feature)

    def __call__(self, name: str, dims: tuple[str, ...], scale: Array) -> Tensor:
        rate = self.rate if self.rate.shape == scale.shape else self.rate.mean()
        return pm.InverseGamma(name, alpha=np.float64(self.shape), beta=rate * scale, dims=dims)

    def posterior(self, h: Array, r: Array) -> Noise:
        """For the likelihood ``tau**h exp(-r tau)``, and the prior's shape a and rate b,

        q(tau) = Gamma(a + h, b + r)
        elbo = a log b - log G(a) + log G(a + h) - (a + h) log(b + r)
        """
        prior_rate = self.rate[: len(h)]
        shape = self.shape + h
        rate = prior_rate + r
        elbo = self.shape * np.log(prior_rate).sum() - len(h) * math.lgamma(self.shape)
        elbo += gammaln(shape).sum() - shape @ np.log(rate)
        return Noise(shape / rate, shape, self, float(elbo))


@dataclass(frozen=True)
class GammaNoise:
    """A gamma prior on the noise variances themselves. With a rate of 0 it is flat."""

    shape: float
    rate: float

    def posterior(self, h: Array, r: Array) -> Noise:
        """The exact posterior is a generalised inverse Gaussian, and q(tau) stays a gamma.

        Its shape matches the curvature at the mode of the log variance, and its rate is the best
        for that shape. Both are roots of quadratics.
        """
        excess = np.maximum(h - self.shape, _LEAST_EXCESS)
        mode = 2 * r / (excess + np.sqrt(excess**2 + 4 * self.rate * r))
        shape = np.maximum(r / mode + self.rate * mode, 1 + _LEAST_EXCESS)
        pull = self.rate / (shape - 1)
        rate = 2 * r * shape / (excess + np.sqrt(excess**2 + 4 * pull * r * shape))
        log_variance = np.log(rate) - digamma(shape)
        entropy = shape + np.log(rate) + gammaln(shape) - (1 + shape) * digamma(shape)
        terms = (self.shape - 1 - h) * log_variance - r * shape / rate - pull * rate + entropy
        if self.rate:
            terms += self.shape * np.log(self.rate) - gammaln(self.shape)
        return Noise(shape / rate, shape, self, float(terms.sum()))


NoisePrior = InverseGammaNoise | GammaNoise


@dataclass(frozen=True, eq=False)
class NormalParameters(ByValue):
    """On a family's unconstrained parameters, in the place of a Gaussian block's noise prior."""

    mean: Array
    variance: Array

    def log_density(self, own: Array) -> Array:
        """(feature), up to a constant."""
        return np.asarray(-(np.square(own - self.mean) / self.variance).sum(axis=1) / 2)

    def __call__(self, name: str, dims: tuple[str, ...], scale: Array) -> Tensor:
        raise ValueError(
            f"The prior for {name!r} was learnt for a block that is not Gaussian; give this model "
            "the same family=."
        )


def vague(n_features: int) -> InverseGammaNoise:
    return InverseGammaNoise(1.0, np.full(n_features, constants.NOISE_RATE))


def update(model: str, counts: Array, squares: Array, prior: NoisePrior, unit: Array) -> Noise:
    """Given each feature's observed cells, and its expected sum of squared residuals.

    Isotropic noise has one precision. For pooled noise the prior is learnt. It is either on the
    noise's share of each feature's variance or on the noise in the user's units, whichever has the
    higher ELBO; `unit` converts between them.
    """
    h = counts / 2
    r = np.maximum(squares, DIAGONAL_FLOOR * counts) / 2
    constant = -float(h.sum()) * math.log(2 * math.pi)
    if model == "isotropic":
        one = prior.posterior(h.sum(keepdims=True), r.sum(keepdims=True))
        each = np.ones(len(counts))
        return Noise(each * one.precision, each * one.shape, prior, one.elbo + constant)
    priors = [prior]
    if model == "pooled" and len(h) > 1:
        priors += _by_moments(h, r, unit)
    best = max((each.posterior(h, r) for each in priors), key=lambda noise: noise.elbo)
    return Noise(best.precision, best.shape, best.prior, best.elbo + constant)


def _by_moments(h: Array, r: Array, unit: Array) -> list[InverseGammaNoise]:
    """Match the mean and variance of the logarithms of the variances (Smyth, 2004, section 6.2).

    Trigamma functions are taken to second order. The shape solves ``trigamma(a) = excess``, and is
    at most what all cells give. Where the features have one unit, the two scales are one.
    """
    n = len(h)
    log_variances = np.log(r) - digamma(h)
    sampling_variance = ((1 + 1 / (2 * h)) / h).sum() / n
    scales = [np.ones(n)]
    if abs(unit - unit[0]).max() > 1e-9 * unit[0]:
        scales.append(unit**-2.0)
    priors = []
    for scale in scales:
        logs = log_variances - np.log(scale)
        centre = logs.sum() / n
        excess = max(np.square(logs - centre).sum() / (n - 1) - sampling_variance, 1 / h.sum())
        shape = (1 + math.sqrt(1 + 2 * excess)) / (2 * excess)
        priors.append(InverseGammaNoise(float(shape), scale * math.exp(centre + digamma(shape))))
    return priors
