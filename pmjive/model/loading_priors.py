"""The priors that a variational fit learns for a block's coefficients, and their posteriors.

Feature j's coefficients c on the regressors have the Gaussian likelihood

    exp(tau_j (c' cross_j - c' second_j c / 2))

whose sufficient statistics `cross` and `second` come from the rows. Features that are missing
together form a class, and have the same `second`.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pymc as pm
from scipy.special import ndtr

from pmjive.backend.ops import multiply_by_class, outer_products
from pmjive.model.priors import ByValue
from pmjive.support.types import Array, Tensor


class Sums(NamedTuple):
    """One block's sufficient statistics."""

    cross: Array  # (feature, regressor): sum of h E[t] over the rows
    second: Array  # (class, regressor, regressor): sum of w E[t t']
    classes: Array  # (feature)
    counts: Array  # (feature): observed cells
    squares: Array  # (feature): their sum of squares, in a Gaussian block
    constant: float = 0.0  # what the ELBO has beyond the Gaussian terms


class Coefficients(NamedTuple):
    """Their posterior. A feature's covariance is ``axes @ diag(spread) @ axes.T``."""

    mean: Array  # (feature, regressor)
    axes: Array  # (regressor, axis)
    spread: Array  # (feature, axis)
    prior: "LoadingPrior"
    misfit: Array  # (feature): E[c' second c - 2 c' cross]
    divergence: float  # from the prior
    false_sign: Array | None = None  # (feature, regressor)


@dataclass(frozen=True, eq=False)
class LoadingPrior:
    """Normal, with a variance for each regressor: automatic relevance determination."""

    variance: Array

    def taken(self, positions: Array) -> "LoadingPrior":
        return type(self)(*(x[positions] for x in vars(self).values()))

    def posterior(self, sums: Sums, tau: Array, start: Array, n_terms: int) -> Coefficients:
        """``Normal(inv(A_j) tau_j cross_j, inv(A_j))``, for ``A_j = tau_j second_j + inv(prior)``.

        All features share the axes along which the prior and the average `second` are diagonal.
        That is exact for one class. With more, the means take two preconditioned steps from
        `start`, each to the top of its line.
        """
        cross, second, classes = sums[:3]
        root, tau = np.sqrt(self.variance), tau[:, None]
        average = np.tensordot(1 / (second[:, 0, 0] + 1e-12), second, 1)
        axes = root[:, None] * np.linalg.eigh(root[:, None] * average * root)[1]
        if len(second) == 1:
            along = ((second[0] @ axes) * axes).sum(axis=0)[None]
        else:
            along = second.reshape(len(second), -1) @ outer_products(axes.T).T
        along = np.maximum(along, 0)[classes]
        spread = 1 / (1 + tau * along)
        mean = start if len(second) > 1 else ((tau * cross @ axes) * spread) @ axes.T
        product = multiply_by_class(mean, second, classes)
        for _ in range(2 * (len(second) > 1)):
            gradient = tau * (cross - product) - mean / self.variance
            step = ((gradient @ axes) * spread) @ axes.T
            change = multiply_by_class(step, second, classes)
            curvature = (step * (tau * change + step / self.variance)).sum(axis=1)
            length = ((step * gradient).sum(axis=1) / (curvature + 1e-300))[:, None]
            mean, product = mean + length * step, product + length * change
        misfit = (mean * (product - 2 * cross)).sum(axis=1) + (spread * along).sum(axis=1)
        divergence = (mean**2 / self.variance).sum() + (spread - np.log(spread) - 1).sum()
        return Coefficients(mean, axes, spread, self, misfit, float(divergence) / 2)


@dataclass(frozen=True, eq=False)
class SparseLoadingPrior(LoadingPrior):
    """Zero, or with the probability `slab` normal: the point-normal prior, for each regressor."""

    slab: Array

    def posterior(self, sums: Sums, tau: Array, start: Array, n_terms: int) -> Coefficients:
        """One regressor at a time, each with its prior (Wang and Stephens, 2021)."""
        cross, second, classes = sums[:3]
        mean, variance, slab = start.copy(), self.variance.copy(), self.slab.copy()
        spread, false_sign, divergence = np.empty(mean.shape), np.empty(mean.shape), 0.0
        own = np.einsum("kcc->kc", second)[classes]
        for c in range(len(slab)):
            others = np.einsum("jd,jd->j", second[classes, c], mean) - own[:, c] * mean[:, c]
            terms = tau * (cross[:, c] - others), tau * own[:, c]
            if c >= n_terms:
                slab[c], variance[c] = learn_point_normal(*terms, slab[c], variance[c], 3)
            found = point_normal(*terms, slab[c], variance[c])
            mean[:, c], spread[:, c], false_sign[:, c], _, kl = found
            divergence += kl
        product = multiply_by_class(mean, second, classes)
        misfit = (mean * (product - 2 * cross) + spread * own).sum(axis=1)
        prior = replace(self, variance=variance, slab=slab)
        return Coefficients(mean, np.eye(len(slab)), spread, prior, misfit, divergence, false_sign)


def point_normal(
    linear: Array, curvature: Array, slab: float, variance: float
) -> tuple[Array, Array, Array, Array, float]:
    """The posterior of numbers with the likelihood ``exp(linear x - curvature x**2 / 2)``.

    Returns their means, their variances, their local false sign rates (Stephens, 2017), their
    probabilities of not being zero, and the total divergence from the prior.
    """
    spread = 1 / (curvature + 1 / variance)
    centre = spread * linear
    evidence = np.log(slab) + (np.log(spread / variance) + centre * linear) / 2
    total = np.logaddexp(evidence, np.log1p(-slab) if slab < 1 else -np.inf)
    inside = np.exp(evidence - total)
    mean, square = inside * centre, inside * (centre**2 + spread)
    false_sign = 1 - inside * ndtr(np.abs(centre) / np.sqrt(spread))
    divergence = float((mean * linear - curvature * square / 2 - total).sum())
    return mean, inside * (spread + (1 - inside) * centre**2), false_sign, inside, divergence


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

    def __call__(self, name: str, dims: tuple[str, ...], scale: Array) -> Tensor:
        if scale.shape[1] != self.weights.shape[1]:
            raise ValueError(
                f"The prior for {name!r} was learnt at other ranks; give the model **fit.ranks."
            )
        sd = scale * np.linalg.norm(self.weights, axis=0)
        if self.slab is not None:  # NUTS cannot sample a point mass, so the spike has a width
            weights, widths = np.column_stack([1 - self.slab, self.slab]), sd[..., None] * [0.02, 1]
            return pm.NormalMixture(name, w=weights, mu=0 * widths, sigma=widths, dims=dims)
        if not self.mixed:
            return pm.Normal(name, 0, sd, dims=dims)
        model, common = pm.modelcontext(None), f"patterns_{self.block}"
        if model.name_for(common) not in model.named_vars:
            model.add_coord(f"pattern_{self.block}", np.arange(len(self.weights)))
            pm.Normal(common, dims=(dims[0], f"pattern_{self.block}"))
        return pm.Deterministic(name, scale * (model[common] @ self.weights), dims=dims)
