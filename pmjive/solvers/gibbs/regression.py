"""Given the scores, a block is one Bayesian linear regression for each feature j.

Its coefficients c and its noise precision tau have the likelihood

    tau**(count_j / 2) exp(-tau (squares_j - 2 c' cross_j + c' second_j c) / 2)

in which any personal residuals are integrated out.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh

from pmjive.backend.ops import multiply_by_class, whiten
from pmjive.data.statistics.held import DIAGONAL_FLOOR
from pmjive.engine.sums import BlockSums
from pmjive.solvers.gibbs.metropolis import accepted
from pmjive.solvers.gibbs.mixtures import NormalPrior
from pmjive.support.types import Array, Moments


class VariancePrior(NamedTuple):
    """The density ``v**(power - 1) exp(-rate v - scale / v)``: gamma, inverse gamma or flat."""

    power: Array | float
    rate: Array | float = 0.0
    scale: Array | float = 0.0
    isotropic: bool = False


class BlockRegression(NamedTuple):
    cross: Array  # (feature, regressor)
    second: Array  # (class, regressor, regressor)
    classes: Array  # (feature)
    counts: Array
    squares: Array

    @classmethod
    def of(cls, sums: BlockSums, n_columns: int) -> "BlockRegression":
        """The sites' indicators become regressors, after the design's `n_columns`."""
        if sums.sites is None:
            return cls(sums.cross, sums.second, sums.classes, sums.counts, sums.squares)
        n_classes, n_sites, size = sums.sites.mixed.shape
        between_sites = sums.sites.weight[:, :, None] * np.eye(n_sites)
        first, other, weight = sums.sites.pairs
        np.add.at(between_sites, (np.arange(n_classes)[:, None], first, other), weight)
        second = np.block([[sums.second, sums.sites.mixed.mT], [sums.sites.mixed, between_sites]])
        order = np.r_[:n_columns, size : size + n_sites, n_columns:size]
        cross = np.hstack([sums.cross, sums.sites.cross])[:, order]
        return cls(cross, second[:, order[:, None], order], sums.classes, sums.counts, sums.squares)

    def conditional(
        self,
        coefficients: Array,
        free: Array,
        precision: Array,
        prior: NormalPrior,
        rng: np.random.Generator,
    ) -> Moments:
        """The mean of the `free` coefficients given the others, and a draw of them less that mean.

        With the prior ``Normal(m, inv(P))``, their precision is ``P + tau second``, and that times
        their mean is ``P m + tau cross``.
        """
        held = coefficients.copy()
        held[:, free] = 0
        linear = self.cross - multiply_by_class(held, self.second, self.classes)
        linear *= precision[:, None]
        if prior.mean is not None:
            linear += prior.times_precision(prior.mean)
        linear = linear[:, free]
        second = self.second[:, free[:, None], free]
        shared = prior.shared[free[:, None], free]
        standard = rng.standard_normal(linear.shape)
        if prior.own is None and len(second) == 1:
            # One set of axes makes both matrices diagonal, and so every feature's precision.
            from_data, axes = eigh(second[0], second[0] + shared, check_finite=False)
            from_data = from_data.clip(0, 1)
            variance = 1 / (precision[:, None] * from_data + 1 - from_data)
            return (linear @ axes * variance) @ axes.T, (standard * np.sqrt(variance)) @ axes.T
        matrices = precision[:, None, None] * second[self.classes] + shared
        if prior.own is not None:
            np.einsum("jaa->ja", matrices)[...] += prior.own[:, free]
        root = whiten(matrices)
        whitened = np.einsum("jab,jb->ja", root, linear)
        return np.einsum("ja,jab->jb", whitened, root), np.einsum("ja,jab->jb", standard, root)

    def of_column(self, coefficients: Array, position: int, precision: Array) -> Moments:
        """The likelihood ``exp(linear w - curvature w**2 / 2)`` of one column, given the rest."""
        row = self.second[self.classes, position]
        others = np.vecdot(row, coefficients) - row[:, position] * coefficients[:, position]
        return precision * (self.cross[:, position] - others), precision * row[:, position]

    def drawn_precision(
        self, coefficients: Array, precision: Array, prior: VariancePrior, rng: np.random.Generator
    ) -> Array:
        """The noise's next precisions.

        The proposal is the conditional without the prior's `rate`, which is an inverse gamma
        distribution of the variance. Under an inverse gamma or a flat prior it is always accepted.
        """
        fitted = multiply_by_class(coefficients, self.second, self.classes)
        squares = self.squares + np.vecdot(coefficients, fitted - 2 * self.cross)
        squares = np.maximum(squares, DIAGONAL_FLOOR * self.counts)
        counts = self.counts
        old = precision
        if prior.isotropic:
            squares = squares.sum(keepdims=True)
            counts = counts.sum(keepdims=True)
            old = precision[:1]
        shape = counts / 2 - prior.power
        proper = np.maximum(shape, 0.5)  # for a feature with next to no cells
        new = rng.standard_gamma(proper) / (squares / 2 + prior.scale)
        log_ratio = (shape - proper) * np.log(new / old) - prior.rate * (1 / new - 1 / old)
        return np.broadcast_to(np.where(accepted(log_ratio, rng), new, old), precision.shape).copy()
