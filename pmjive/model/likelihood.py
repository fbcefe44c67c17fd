"""The low-rank Gaussian density and the scores' conditional, as PyTensor graphs.

With loadings ``W``, noise variances ``D`` and mean ``mu``, a subject's observed features ``x``
(rows of all three restricted to them) have the covariance ``C = W W' + D``. For

    A = I + W' inv(D) W        b = W' inv(D) (x - mu)

the scores given ``x`` are normal with mean ``inv(A) b`` and covariance ``inv(A)``, and

    log |C| = log |D| + log |A|
    (x - mu)' inv(C) (x - mu) = (x - mu)' inv(D) (x - mu) - b' inv(A) b

so nothing larger than ``A`` is ever inverted. ``A`` depends on a subject only through the pattern
of missing cells, and is computed once for each pattern. Parameters may have leading batch
dimensions.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from pmjive.backend.compat import built_once, interpret
from pmjive.backend.ops import class_moments, class_product, whitener
from pmjive.components.parameters import Parameters
from pmjive.data.reading.rows import Rows, distinct_rows
from pmjive.data.statistics.held import Statistics
from pmjive.data.statistics.streamed import AnyStatistics
from pmjive.support.types import Array, Tensor


class Layout(NamedTuple):
    """Which cells of the rows are observed. Features that are missing together form a class."""

    weight: Tensor  # (row): how much of the mean the row contains; 1 for a subject
    pattern: Tensor  # (row)
    feature_class: Tensor  # (feature)
    observed: Tensor  # (pattern, class): 0 if missing, and else 1 over any factor on the noise

    @classmethod
    def of(cls, rows: Rows, block: Array | None = None) -> "Layout":
        """Lay out `rows`. Given each feature's `block`, no class spans two blocks."""
        if rows.scales is not None:
            weights = rows.observed / rows.scales
            keys = weights if block is None else np.vstack([weights, block])
            _, first, classes = np.unique(keys, axis=1, return_index=True, return_inverse=True)
            observed = np.ascontiguousarray(weights[:, first])
            return cls(np.ascontiguousarray(rows.weight), rows.pattern, classes.ravel(), observed)
        flags = rows.observed.T
        if block is not None:
            flags = np.column_stack([flags, block[:, None] == np.arange(block.max() + 1)])
        classes, feature_class = distinct_rows(flags)
        observed = np.ascontiguousarray(classes[:, : len(rows.observed)].T, dtype=float)
        return cls(np.ascontiguousarray(rows.weight), rows.pattern, feature_class, observed)

    @classmethod
    def symbolic(cls) -> "Layout":
        return cls(pt.dvector(), pt.lvector(), pt.lvector(), pt.dmatrix())


class Totals(NamedTuple):
    """What the likelihood needs of the data besides the rows."""

    sizes: Tensor  # (pattern): subjects
    counts: Tensor  # (feature): observed cells
    sum_squares: Tensor  # (feature)

    @classmethod
    def of(cls, statistics: Statistics) -> "Totals":
        return cls(statistics.rows.sizes.astype(float), statistics.counts, statistics.sum_squares)

    @classmethod
    def symbolic(cls) -> "Totals":
        return cls(pt.dvector(), pt.dvector(), pt.dvector())


class GivenData(NamedTuple):
    """The scores given the data, and the parts of the density that come with them."""

    mean: Tensor  # (..., row, component)
    whitener: Tensor  # (..., pattern, component, component): M, with covariance M' M
    log_det: Tensor  # (..., pattern): log |A|
    explained: Tensor  # (..., row): x' inv(D) x, less the squared Mahalanobis distance


def condition(coefficients: Tensor, noise: Tensor, values: Tensor, layout: Layout) -> GivenData:
    """Condition the scores on `values`, which are 0 where missing.

    `coefficients` is ``[mu, W]``: the mean is the loading of a score that equals the row's weight.
    """
    # Not a division: PyTensor 2 rewrites 0 / x for ever, and without components these are 0.
    scaled = coefficients * pt.reciprocal(noise)[..., None]
    by_class = class_moments(scaled, coefficients, layout.feature_class, layout.observed.shape[1])
    by_pattern = mix(layout.observed, by_class)
    precision = by_pattern[..., 1:, 1:]
    identity = pt.eye(precision.type.shape[-1] or precision.shape[-1], dtype="float64")
    root = whitener(precision + identity)

    raw = values @ scaled
    centred = raw - layout.weight[:, None] * by_pattern[..., 0, :][..., layout.pattern, :]
    white = class_product(centred[..., 1:], root.mT, layout.pattern)
    return GivenData(
        mean=class_product(white, root, layout.pattern),
        whitener=root,
        log_det=-2 * pt.log((root * identity).sum(axis=-1)).sum(axis=-1),
        explained=layout.weight * (raw + centred)[..., 0] + pt.sqr(white).sum(axis=-1),
    )


def mix(weights: Tensor, matrices: Tensor) -> Tensor:
    """``weights (a, b), matrices (..., b, r, r) -> (..., a, r, r)``: weighted sums of matrices."""
    *batch, n_matrices, size, _ = (
        known if known is not None else matrices.shape[axis]
        for axis, known in enumerate(matrices.type.shape)
    )
    flat = weights @ matrices.reshape((*batch, n_matrices, size * size))
    return flat.reshape((*batch, weights.shape[0], size, size))


def total_log_likelihood(given: GivenData, noise: Tensor, totals: Totals) -> Tensor:
    """The log-likelihood of all rows, whether they are subjects or stand in for them."""
    by_feature = totals.counts * pt.log(2 * np.pi * noise) + totals.sum_squares / noise
    by_pattern = totals.sizes * given.log_det
    return 0.5 * (given.explained.sum(axis=-1) - by_feature.sum(axis=-1) - by_pattern.sum(axis=-1))


def subject_terms(
    given: GivenData, noise: Tensor, values: Tensor, layout: Layout
) -> tuple[Tensor, Tensor]:
    """Each subject's log-likelihood and squared Mahalanobis distance."""
    weights = layout.observed[:, layout.feature_class]
    observed = pt.gt(weights, 0)
    scales = 1 / pt.where(observed, weights, 1)
    normaliser = (observed @ pt.log(2 * np.pi * noise)[..., None])[..., 0] + given.log_det
    normaliser += pt.log(scales).sum(axis=-1)
    squares = pt.sqr(values) * scales[layout.pattern]
    distance = (squares @ (1 / noise)[..., None])[..., 0] - given.explained
    return -0.5 * (normaliser[..., layout.pattern] + distance), distance


def with_mean(mean: Tensor, loadings: Tensor) -> Tensor:
    """Join the mean and the loadings into the coefficients that `condition` takes."""
    return pt.concatenate([mean[..., None], loadings], axis=-1)


class Scored(NamedTuple):
    """`GivenData` in numbers, for subjects, under each of a batch of parameters."""

    mean: Array  # (batch, subject, component)
    whitener: Array  # (batch, pattern, component, component)
    log_likelihood: Array  # (batch, subject)
    distance: Array  # (batch, subject): squared Mahalanobis distance


def score(parameters: Parameters, rows: Rows) -> Scored:
    """Evaluate the conditional of subjects' `rows` under a batch of `parameters`."""
    arrays = (parameters.mean, parameters.loadings, parameters.noise, rows.values)
    return Scored(*_scorer()(*arrays, *Layout.of(rows)))


@built_once
def _scorer() -> Callable[..., list[Array]]:
    mean = pt.dmatrix()
    loadings = pt.dtensor3()
    noise = pt.dmatrix()
    values = pt.dmatrix()
    layout = Layout.symbolic()
    given = condition(with_mean(mean, loadings), noise, values, layout)
    outputs = [given.mean, given.whitener, *subject_terms(given, noise, values, layout)]
    return interpret([mean, loadings, noise, values, *layout], outputs)


def log_likelihood(parameters: Parameters, statistics: AnyStatistics) -> float:
    """The log-likelihood of one set of parameters of `statistics.columns`."""
    coefficients = np.column_stack([parameters.mean, parameters.loadings])
    (value,) = statistics.total(partial(evaluate, coefficients, parameters.noise, False))
    return float(value) + statistics.offset


def evaluate(coefficients: Array, noise: Array, gradient: bool, part: Statistics) -> list[Array]:
    """The log-likelihood of the rows of `part`, and on request its two gradients."""
    data = (part.rows.values, *Layout.of(part.rows), *Totals.of(part))
    return evaluator(gradient)(coefficients, noise, *data)


@built_once
def evaluator(gradient: bool) -> Callable[..., list[Array]]:
    coefficients = pt.dmatrix()
    noise = pt.dvector()
    values = pt.dmatrix()
    layout = Layout.symbolic()
    totals = Totals.symbolic()
    value = total_log_likelihood(condition(coefficients, noise, values, layout), noise, totals)
    slopes = pt.grad(value, [coefficients, noise]) if gradient else []
    return interpret([coefficients, noise, values, *layout, *totals], [value, *slopes])
