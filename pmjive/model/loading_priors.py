"""The priors of a block's coefficients in a variational fit, in the solver's units."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self

import numpy as np
import pymc as pm
from scipy.special import ndtr

from pmjive.model.priors import ByValue
from pmjive.model.scale_mixtures import Bound, ScaleMixture
from pmjive.support.types import Array, Tensor

#: NUTS cannot sample a point mass, so in the PyMC model a spike has this share of its slab's width.
SPIKE_WIDTH = 0.02


class Coefficients(Protocol):
    """The moments of a block's coefficients, as a `BlockPosterior` has them."""

    @property
    def mean(self) -> Array: ...

    @property
    def variance(self) -> Array: ...

    @property
    def second(self) -> Array: ...


@dataclass(frozen=True, eq=False)
class LoadingPrior:
    """Normal, with a variance for each regressor: automatic relevance determination."""

    variance: Array
    #: Whether the ascent is to set the loadings' variances to their best.
    learns_relevance = True

    def taken(self, positions: Array) -> Self:
        return type(self)(*(x[positions] for x in vars(self).values()))

    def rescaled(self, sizes: Array) -> Self:
        """For the coefficients times `sizes`."""
        return replace(self, variance=self.variance * sizes**2)

    def bound(self, coefficients: Coefficients) -> Bound:
        """The expected log density, and the precision that the next update is to use."""
        return _normal(self.variance, coefficients.second.diagonal(), len(coefficients.mean))


@dataclass(frozen=True, eq=False)
class SparseLoadingPrior(LoadingPrior):
    """Zero, or with the probability `slab` normal: the point-normal prior, for each regressor."""

    slab: Array
    learns_relevance = False


@dataclass(frozen=True, eq=False)
class StatedPrior(LoadingPrior):
    """The user's priors on the loadings. Only the design's entries of `variance` are used."""

    parts: tuple[tuple[Array, ScaleMixture], ...]  # each with its positions among the regressors
    learns_relevance = False

    def rescaled(self, sizes: Array) -> Self:
        return self

    def bound(self, coefficients: Coefficients) -> Bound:
        squares = coefficients.mean**2 + coefficients.variance
        n_terms = len(self.variance) - sum(len(positions) for positions, _ in self.parts)
        design = _normal(self.variance[:n_terms], squares[:, :n_terms].sum(axis=0), len(squares))
        log_density = design.log_density
        shared = np.pad(design.shared, (0, len(self.variance) - n_terms))
        own = np.zeros(squares.shape)
        for positions, mixture in self.parts:
            square = np.ix_(positions, positions)
            part = mixture.bound(squares[:, positions], coefficients.second[square])
            log_density += part.log_density
            shared[square] = part.shared
            if part.own is not None:
                own[:, positions] = part.own
        return Bound(log_density, shared, own if own.any() else None)


def _normal(variance: Array, sum_of_squares: Array, n_features: int) -> Bound:
    terms = sum_of_squares / variance + n_features * np.log(2 * np.pi * variance)
    return Bound(-float(terms.sum()) / 2, np.diag(1 / variance))


class PointNormal(NamedTuple):
    """The posterior of some numbers under a point-normal prior."""

    mean: Array
    variance: Array
    false_sign: Array  # the local false sign rate (Stephens, 2017)
    inclusion: Array  # the probability of not being zero
    divergence: float  # from the prior, in all


def point_normal(linear: Array, curvature: Array, slab: float, variance: float) -> PointNormal:
    """For numbers with the likelihood ``exp(linear x - curvature x**2 / 2)``."""
    spread = 1 / (curvature + 1 / variance)
    centre = spread * linear
    evidence = np.log(slab) + (np.log(spread / variance) + centre * linear) / 2
    total = np.logaddexp(evidence, np.log1p(-slab) if slab < 1 else -np.inf)
    inclusion = np.exp(evidence - total)
    mean = inclusion * centre
    square = inclusion * (centre**2 + spread)
    return PointNormal(
        mean=mean,
        variance=inclusion * (spread + (1 - inclusion) * centre**2),
        false_sign=1 - inclusion * ndtr(np.abs(centre) / np.sqrt(spread)),
        inclusion=inclusion,
        divergence=float((mean * linear - curvature * square / 2 - total).sum()),
    )


def learn_point_normal(
    linear: Array, curvature: Array, slab: float, variance: float, steps: int
) -> tuple[float, float]:
    """The EM for the prior, with Jeffreys's half a number on either side of `slab`.

    The slab stays at least as wide as the errors, or it could not be told from zero.
    """
    for _ in range(steps):
        mean, spread, _, inside, _ = point_normal(linear, curvature, slab, variance)
        slab = (inside.sum() + 0.5) / (len(inside) + 1)
        variance = max((mean**2 + spread).sum() / (inside.sum() + 1e-300), 1 / curvature.mean())
    return slab, variance


@dataclass(frozen=True, eq=False)
class GroupLoadings(ByValue):
    """A learnt prior as a maker of one group's PyMC variable, relative to the data's `scale`.

    The loadings are ``patterns @ weights``. The block's independent patterns are the loadings of
    its factors, and its groups have them in common unless each component is one factor.
    """

    block: str
    weights: Array  # (pattern, component)
    mixed: bool = True
    slab: Array | None = None  # (component)

    @property
    def patterns_name(self) -> str:
        return f"patterns_{self.block}"

    def __call__(self, name: str, dims: tuple[str, ...], scale: Array) -> Tensor:
        if scale.shape[1] != self.weights.shape[1]:
            raise ValueError(
                f"The prior for {name!r} was learnt at other ranks; give the model **fit.ranks."
            )
        sd = scale * np.linalg.norm(self.weights, axis=0)
        if self.slab is not None:
            weights = np.column_stack([1 - self.slab, self.slab])
            widths = sd[..., None] * [SPIKE_WIDTH, 1]
            return pm.NormalMixture(name, w=weights, mu=0 * widths, sigma=widths, dims=dims)
        if not self.mixed:
            return pm.Normal(name, 0, sd, dims=dims)
        model = pm.modelcontext(None)
        common = self.patterns_name
        if model.name_for(common) not in model.named_vars:
            model.add_coord(f"pattern_{self.block}", np.arange(len(self.weights)))
            pm.Normal(common, dims=(dims[0], f"pattern_{self.block}"))
        return pm.Deterministic(name, scale * (model[common] @ self.weights), dims=dims)
