"""The variational updates, as PyTensor graphs.

Every cell enters through a Gaussian term ``tau_j (h eta - w eta**2 / 2)`` in its linear predictor
``eta = t' c_j``. A Gaussian cell has the weight ``w = 1`` and ``h = x``; a missing one has 0 for
both; any other has a stand-in. Rows of one pattern share their weights, as do features of one
class, so that complete data need a single small matrix.
"""

from collections.abc import Callable

import numpy as np
import pytensor.tensor as pt

from pmjive.backend.compat import built_once, interpret
from pmjive.backend.ops import class_moments, class_product, whitener
from pmjive.model.likelihood import mix
from pmjive.support.types import Array, Tensor

Function = Callable[..., list[Array]]

# Where features differ in their information, each step goes nearly all the way.
_STEPS = 2


def _outers(axes: Tensor) -> Tensor:
    """(axis, R * R): each axis's outer product with itself."""
    return (axes.T[:, :, None] * axes.T[:, None, :]).reshape(
        (axes.shape[1], axes.shape[0] * axes.shape[0])
    )


def _flat(matrices: Tensor) -> Tensor:
    return matrices.reshape((matrices.shape[0], matrices.shape[1] * matrices.shape[2]))


@built_once
def information(one_class: bool) -> Function:
    """What a block says of the regressors: ``sum w tau E[c c']`` by pattern, and ``h tau E[c]``."""
    mean, axes, spread, weights, values = pt.dmatrices(5)
    tau, classes = pt.dvector(), pt.lvector()
    scaled, n_classes = mean * tau[:, None], weights.shape[1]
    if one_class:
        moments = (scaled.T @ mean + (axes * (tau @ spread)) @ axes.T)[None]
    else:
        along = class_moments(tau[:, None], spread, classes, n_classes)[:, 0]
        moments = class_moments(scaled, mean, classes, n_classes)
        moments += (along @ _outers(axes)).reshape(moments.shape)
    precision = mix(weights, moments)
    return interpret(
        [mean, axes, spread, tau, classes, weights, values], [precision, values @ scaled]
    )


@built_once
def factors() -> Function:
    """The factors' means by row and covariances by pattern, and each row's and pattern's KL terms.

    A subject's divergence from the prior is the sum of its row's term and its pattern's.
    """
    precision, coupling, (raw, design, prior) = pt.dtensor3(), pt.dtensor3(), pt.dmatrices(3)
    pattern = pt.lvector()
    root = whitener(precision + prior)
    covariance = root.mT @ root
    mean = class_product(raw - class_product(design, coupling, pattern), covariance, pattern)
    log_det = 2 * pt.log(pt.diagonal(root, axis1=1, axis2=2)).sum(axis=-1)
    by_pattern = (_flat(covariance) @ prior.ravel() - prior.shape[0] - log_det) / 2
    outputs = [mean, covariance, ((mean @ prior) * mean).sum(axis=1) / 2, by_pattern]
    return interpret([precision, coupling, raw, design, pattern, prior], outputs)


@built_once
def sums() -> Function:
    """A block's ``sum h E[t]`` by feature and ``sum w E[t t']`` by class."""
    (regressors, weights, values), covariance = pt.dmatrices(3), pt.dtensor3()
    pattern, sizes = pt.lvector(), pt.dvector()
    second = class_moments(regressors, regressors, pattern, weights.shape[0])
    second = mix(weights.T, second + sizes[:, None, None] * covariance)
    inputs = [regressors, covariance, pattern, sizes, weights, values]
    return interpret(inputs, [values.T @ regressors, second])


@built_once
def predictor() -> Function:
    """The mean and variance of each cell's linear predictor, with a covariance for each row."""
    (regressors, mean, axes, spread), covariance = pt.dmatrices(4), pt.dtensor3()
    flat = _flat(covariance)
    along = pt.sqr(regressors @ axes) + flat @ _outers(axes).T
    variance = along @ spread.T + flat @ _outers(mean.T).T
    return interpret([regressors, covariance, mean, axes, spread], [regressors @ mean.T, variance])


@built_once
def coefficients(one_class: bool) -> Function:
    """New normal coefficients, and ``E[c' G c] - 2 E[c]' cross`` for the noise and the bound."""
    (mean, cross), second, (tau, prior) = pt.dmatrices(2), pt.dtensor3(), pt.dvectors(2)
    classes = pt.lvector()
    # Axes along which the prior and the classes' average information are both diagonal.
    root, flat = pt.sqrt(prior), _flat(second)
    average = ((1 / (second[:, 0, 0] + 1e-12)) @ flat).reshape(second.shape[1:], ndim=2)
    axes = root[:, None] * pt.linalg.eigh(root[:, None] * average * root)[1]
    along = ((second[0] @ axes) * axes).sum(axis=0)[None] if one_class else flat @ _outers(axes).T
    along = pt.maximum(along, 0)[classes]
    spread = 1 / (1 + tau[:, None] * along)

    if one_class:
        new = ((tau[:, None] * cross @ axes) * spread) @ axes.T
        product = new @ second[0]
    else:
        new, product = mean, class_product(mean, second, classes)
    for _ in range(
        0 if one_class else _STEPS
    ):  # preconditioned ascent, each feature to the top of its line
        slope = tau[:, None] * (cross - product) - new / prior
        step = ((slope @ axes) * spread) @ axes.T
        change = class_product(step, second, classes)
        bend = (step * (tau[:, None] * change + step / prior)).sum(axis=1)
        length = ((step * slope).sum(axis=1) / (bend + 1e-300))[:, None]
        new, product = new + length * step, product + length * change
    misfit = (new * (product - 2 * cross)).sum(axis=1) + (spread * along).sum(axis=1)
    divergence = ((pt.sqr(new) / prior).sum() + (spread - pt.log(spread) - 1).sum()) / 2
    inputs = [mean, cross, second, classes, tau, prior]
    return interpret(inputs, [new, axes, spread, misfit, divergence])


@built_once
def point_normal() -> Function:
    """One column under a prior that is zero, or with probability `slab` normal.

    Takes each feature's ``linear`` and ``curvature`` terms. Returns the probability of the slab,
    the mean and variance given it, and the divergence from the prior.
    """
    (linear, curvature), (slab, prior) = pt.dvectors(2), pt.dscalars(2)
    variance = 1 / (curvature + 1 / prior)
    mean = variance * linear
    evidence = pt.log(slab) + (pt.log(variance / prior) + mean * linear) / 2
    # Not logaddexp, which on PyTensor 2 overflows unless the graph is rewritten.
    spike = pt.log1p(-slab)
    total = pt.maximum(evidence, spike) + pt.log1p(pt.exp(-pt.abs(evidence - spike)))
    inside = pt.exp(evidence - total)
    fit = inside * (mean * linear - curvature * (pt.sqr(mean) + variance) / np.float64(2))
    return interpret(
        [linear, curvature, slab, prior], [inside, mean, variance, (fit - total).sum()]
    )


def build_for_passes() -> None:
    """Dask's threads cannot build a graph while their caller waits."""
    information(True), information(False), factors(), sums(), predictor()
