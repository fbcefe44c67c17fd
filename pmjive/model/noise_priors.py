"""The learnt priors of a Gaussian block's noise, and of another family's own parameters."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pymc as pm
from scipy.special import digamma, gammaln

from pmjive.data.statistics.held import DIAGONAL_FLOOR
from pmjive.model import constants
from pmjive.model.priors import ByValue
from pmjive.support.types import Array, Tensor


@dataclass(frozen=True, eq=False)
class InverseGammaNoise(ByValue):
    """The prior of the noise variances, relative to the data's, which PyMC gives as `scale`."""

    shape: float
    rate: Array  # (feature)

    def __call__(self, name: str, dims: tuple[str, ...], scale: Array) -> Tensor:
        rate = self.rate if self.rate.shape == scale.shape else self.rate.mean()
        return pm.InverseGamma(name, alpha=np.float64(self.shape), beta=rate * scale, dims=dims)


@dataclass(frozen=True, eq=False)
class NormalParameters(ByValue):
    """On a family's unconstrained parameters, in the place of a Gaussian block's noise prior."""

    mean: Array
    variance: Array

    def __call__(self, name: str, dims: tuple[str, ...], scale: Array) -> Tensor:
        raise ValueError(
            f"The prior for {name!r} was learnt for a block that is not Gaussian; give this model "
            "the same family=."
        )


class Noise(NamedTuple):
    """Gamma distributions of the precisions, and their term of the ELBO."""

    precision: Array  # (feature): the mean
    shape: Array  # (feature)
    prior: InverseGammaNoise
    elbo: float


def vague(n_features: int) -> InverseGammaNoise:
    return InverseGammaNoise(1.0, np.full(n_features, constants.NOISE_RATE))


def update(
    model: str, counts: Array, squares: Array, prior: InverseGammaNoise, unit: Array
) -> Noise:
    """Given each feature's expected sum of squared residuals, with ``h = counts / 2``,

        q(tau) = Gamma(a + h, b + squares / 2)
        elbo = a log b - log G(a) + log G(a + h) - (a + h) log(b + squares / 2) - h log(2 pi)

    Isotropic noise has one tau. For pooled noise the prior (a, b) is learnt. It is either on the
    noise's share of each feature's variance or on the noise in the user's units, whichever has the
    higher ELBO; `unit` converts between them.
    """
    h, r = counts / 2, np.maximum(squares, DIAGONAL_FLOOR * counts) / 2
    priors = [prior]
    if model == "isotropic":
        h, r = h.sum(keepdims=True), r.sum(keepdims=True)
    elif model == "pooled" and len(h) > 1:
        priors += [_by_moments(h, r, x) for x in (np.ones(len(h)), unit**-2.0)]

    def given(prior: InverseGammaNoise) -> Noise:
        a, b, each = prior.shape, prior.rate[: len(h)], np.ones(len(counts))
        terms = a * np.log(b) - gammaln(a) + gammaln(a + h) - (a + h) * np.log(b + r)
        elbo = float((terms - h * np.log(2 * np.pi)).sum())
        return Noise(each * (a + h) / (b + r), each * (a + h), prior, elbo)

    return max(map(given, priors), key=lambda found: found.elbo)


def _by_moments(h: Array, r: Array, scale: Array) -> InverseGammaNoise:
    """Match the mean and variance of the logarithms of the variances (Smyth, 2004, section 6.2).

    Trigamma functions are taken to second order. The shape solves ``trigamma(a) = excess``, and is
    at most what all cells give.
    """
    logs = np.log(r / scale) - digamma(h)
    excess = max(logs.var(ddof=1) - np.mean((1 + 1 / (2 * h)) / h), 1 / h.sum())
    shape = (1 + np.sqrt(1 + 2 * excess)) / (2 * excess)
    return InverseGammaNoise(float(shape), scale * np.exp(logs.mean() + digamma(shape)))
