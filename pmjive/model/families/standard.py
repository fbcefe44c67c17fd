"""The families that have a name, and the reading of the `family` argument."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import expit

from pmjive.components.structure import block_position, per_block
from pmjive.model import density
from pmjive.model.families import kernels
from pmjive.model.families.base import Family, Parameter
from pmjive.support.messages import check_choice, quote
from pmjive.support.types import Array, BlockName, Tensor

_LOGISTIC_VARIANCE = np.pi**2 / 3


class _Named(Family):
    def __reduce__(self) -> tuple[Any, ...]:
        return _named, (self.name,)  # so that a worker builds each family's graph once


def _named(name: str) -> Family:
    return NAMED[name]


class StudentT(_Named):
    """More than two degrees of freedom, so that predictions have a standard deviation."""

    name = "t"
    support = "real"
    _kernel = kernels.StudentTKernel()
    parameters: ClassVar = {
        "sigma": Parameter("spread", start=-0.4),
        "nu": Parameter("positive", start=1.0, shared=True, lower=2.0),
    }

    def distribution(self, eta: Tensor, sigma: Tensor, nu: Tensor) -> Tensor:
        return pm.StudentT.dist(nu=nu, mu=eta, sigma=sigma)

    def moments(self, eta: Array, sigma: Array, nu: Array) -> tuple[Array, Array]:
        return eta, sigma**2 * nu / (nu - 2)

    def _latent_noise(self, eta: Array, sigma: Array, nu: Array) -> Any:
        return sigma**2 * (nu + 3) / (nu + 1)


class Bernoulli(_Named):
    name = "bernoulli"
    support = "binary"
    _kernel = kernels.BernoulliKernel()

    def distribution(self, eta: Tensor) -> Tensor:
        return pm.Bernoulli.dist(logit_p=eta)

    def moments(self, eta: Array) -> tuple[Array, Array]:
        return expit(eta), expit(eta) * expit(-eta)

    def _latent_noise(self, eta: Array) -> Any:
        return _LOGISTIC_VARIANCE


class Poisson(_Named):
    name = "poisson"
    support = "count"
    _kernel = kernels.PoissonKernel()

    def distribution(self, eta: Tensor) -> Tensor:
        return pm.Poisson.dist(pt.exp(eta))

    def moments(self, eta: Array) -> tuple[Array, Array]:
        return np.exp(eta), np.exp(eta)

    def _latent_noise(self, eta: Array) -> Any:
        return np.log1p(np.exp(-eta))


class NegativeBinomial(_Named):
    name = "negativebinomial"
    support = "count"
    _kernel = kernels.NegativeBinomialKernel()
    parameters: ClassVar = {"alpha": Parameter("positive", start=0.5)}

    def distribution(self, eta: Tensor, alpha: Tensor) -> Tensor:
        return pm.NegativeBinomial.dist(mu=pt.exp(eta), alpha=alpha)

    def moments(self, eta: Array, alpha: Array) -> tuple[Array, Array]:
        return np.exp(eta), np.exp(eta) + np.exp(2 * eta) / alpha

    def _latent_noise(self, eta: Array, alpha: Array) -> Any:
        return np.log1p(np.exp(-eta) + 1 / alpha)


class Ordinal(_Named):
    """`pm.OrderedLogistic`'s law, from the two cutpoints around a value and not from them all."""

    name = "ordinal"
    support = "ordinal"
    _kernel = kernels.OrdinalKernel()
    parameters: ClassVar = {"cutpoints": Parameter("cutpoints")}

    def distribution(self, eta: Tensor, cutpoints: Tensor) -> Tensor:
        return density.distribution(_ORDERED, [eta, cutpoints])

    def _latent_noise(self, eta: Array, cutpoints: Array) -> Any:
        return _LOGISTIC_VARIANCE


def _ordered_density(value: Tensor, eta: Tensor, cutpoints: Tensor) -> Tensor:
    """The cutpoints' last axis but one runs along the values' last."""
    table = cutpoints.reshape((-1, cutpoints.shape[-1]))
    far = pt.full((table.shape[0], 1), np.float64(kernels.FAR))
    edges = pt.concatenate([-far, table, far], axis=1)
    index = (value + pt.arange(table.shape[0]) * edges.shape[1].astype("float64")).astype("int64")
    low = edges.ravel()[index]
    high = edges.ravel()[1:][index]
    return pt.log1mexp(low - high) - pt.softplus(eta - high) - pt.softplus(low - eta)


def _ordered_draw(rng: np.random.Generator, eta: Array, cutpoints: Array, size: Any) -> Array:
    latent = rng.logistic(eta, size=size)
    drawn: Array = (latent[..., None] > cutpoints).sum(axis=-1) * 1.0
    return drawn


_ORDERED = density.Law("OrderedLogistic", "(),(c)->()", _ordered_density, _ordered_draw)

NAMED = {x.name: x() for x in (StudentT, Bernoulli, Poisson, NegativeBinomial, Ordinal)}


def read(family: Any, names: Sequence[BlockName]) -> dict[int, Family]:
    """By position, the families of the blocks that are not Gaussian."""
    if isinstance(family, Mapping):
        chosen = {block_position(name, names, "family"): x for name, x in family.items()}
    else:
        chosen = dict(enumerate(per_block("family", family, names)))
    by_name = {}
    for k, each in sorted(chosen.items()):
        if isinstance(each, type) and issubclass(each, Family):
            each = each()
        if isinstance(each, Family):
            by_name[k] = each
        elif each is not None:
            what = f"The family of block {quote(names[k])}, unless a pj.Family,"
            check_choice(what, each, ("gaussian", *NAMED))
            if each != "gaussian":
                by_name[k] = NAMED[each]
    return by_name
