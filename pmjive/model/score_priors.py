"""Priors on the scores: how the rows' scores are distributed.

A score prior declares its PyMC variables, draws from itself, turns the rows' Gaussian evidence into
posterior moments and its term of the ELBO, and learns its own parameters. Nothing outside this
module knows which prior it has.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymc as pm

from pmjive.backend.ops import multiply_by_class, whiten
from pmjive.support.types import Array, Tensor


class Scores(NamedTuple):
    """The normal posterior of rows' scores. Rows of one pattern have the same covariance."""

    mean: Array  # (..., row, score)
    root: Array  # (..., pattern, score, score): L, with the covariance L' L
    covariance: Array
    log_det: Array  # (..., pattern): of the posterior's covariance over the prior's


@dataclass(frozen=True, eq=False)
class ScorePrior:
    """Independent rows, each ``Normal(0, inv(precision))``; the paper's has the identity."""

    precision: Array
    #: What learning the prior has cost, to be taken from the ELBO when fits are compared.
    penalty: float = 0.0

    @classmethod
    def standard(cls, rank: int) -> "ScorePrior":
        return cls(np.eye(rank))

    @cached_property
    def covariance(self) -> Array:
        return np.linalg.inv(self.precision)

    @cached_property
    def root(self) -> Array:
        """The lower triangular matrix that makes scores of standard normal variables."""
        return np.linalg.cholesky(self.covariance)

    @cached_property
    def is_standard(self) -> bool:
        return np.allclose(self.precision, np.eye(len(self.precision)), rtol=0, atol=1e-8)

    def of(self, basis: Array) -> "ScorePrior":
        """The prior of ``s``, where ``basis @ s`` has this one."""
        return ScorePrior(basis.T @ self.precision @ basis)

    def restructured(self, sources: Array) -> "ScorePrior":
        """For independent scores, each like one of the `sources` and of variance 1."""
        return ScorePrior.standard(len(sources))

    def declare(self, groups: Mapping[str, tuple[slice, tuple[str, str]]]) -> list[Tensor]:
        """Add a variable for each group of scores, given by name with its columns and dims.

        Each group is normal given the earlier ones, as the blocks of `root` say.
        """
        made, white = list[Tensor](), list[Tensor]()
        for name, (columns, dims) in groups.items():
            if self.is_standard:
                made.append(pm.Normal(name, mu=0, sigma=1, dims=dims))
                continue
            own, earlier = self.root[columns, columns], self.root[columns, : columns.start]
            mu = pm.math.concatenate(white, axis=1) @ earlier.T if white else np.zeros(len(own))
            made.append(pm.MvNormal(name, mu=mu, chol=own, dims=dims))
            white.append((made[-1] - mu) @ np.linalg.inv(own).T)
        return made

    def draw(self, n_rows: int, rng: np.random.Generator) -> Array:
        drawn: Array = rng.standard_normal((n_rows, len(self.precision))) @ self.root.T
        return drawn

    def condition(self, precision: Array, linear: Array, pattern: Array) -> Scores:
        """Multiply by each row's likelihood ``exp(linear' z - z' precision[pattern] z / 2)``.

        The covariance is ``C = inv(P + precision)``, for the prior's P, and the mean ``C linear``.
        """
        root = whiten(precision + self.precision)
        covariance = root.mT @ root
        log_det = 2 * np.log(np.einsum("...cc->...c", root)).sum(axis=-1)
        mean = multiply_by_class(linear, covariance, pattern)
        return Scores(mean, root, covariance, log_det + np.linalg.slogdet(self.precision)[1])

    def divergence(self, second: Array, log_det: float, n_rows: float) -> float:
        """``KL(q || p) = (tr(P sum E[z z']) - n R - sum log|C P|) / 2``, summed over the rows."""
        return float(np.vdot(self.precision, second) - n_rows * len(second) - log_det) / 2

    def updated(self, second: Array, n_rows: float) -> "ScorePrior":
        """The best prior of this kind for scores with ``second = sum E[z z']``."""
        return self


@dataclass(frozen=True, eq=False, kw_only=True)
class CorrelatedScores(ScorePrior):
    """Each score is regressed on those of larger components, with coefficients that are shrunk.

        z_c = sum over larger a of b_ca z_a + Normal(0, psi_c)
        b_ca ~ Normal(0, v_ca),    log v_ca = features[c, a] @ weights

    That is the Cholesky form of a covariance matrix (Pourahmadi, 1999). The features are a
    constant, the logarithm of the product of the two components' sizes, and whether they have a
    block in common. The b have a normal posterior, and psi and the weights maximise the ELBO:
    empirical Bayes. The scores' precision is its expectation under that posterior.
    """

    order: Array  # the scores by decreasing size; the other fields are in that order
    features: Array  # (pair, feature), for the pairs below the diagonal
    residual: Array  # psi
    weights: Array = field(default_factory=lambda: np.zeros(3))

    @classmethod
    def start(cls, prior: ScorePrior, sizes: Array, mask: Array) -> "CorrelatedScores":
        """`sizes` are the components' shares of variance, and `mask` has their blocks."""
        order = np.argsort(-sizes, kind="stable")
        c, a = (order[x] for x in np.tril_indices(len(order), -1))
        products = np.log(sizes[c] * sizes[a])
        overlap = (mask[:, c] & mask[:, a]).any(axis=0)
        features = np.column_stack([np.ones(len(c)), products - products.mean(), overlap])
        residual = np.diag(np.linalg.cholesky(prior.covariance[np.ix_(order, order)])) ** 2
        return cls(prior.precision, order=order, features=features, residual=residual)

    def updated(self, second: Array, n_rows: float) -> "CorrelatedScores":
        """With S the second moments, and for each c over the larger scores,

            Cov(b_c) = inv(S / psi_c + diag(1 / v_c)),    E[b_c] = Cov(b_c) S_c / psi_c
            psi_c = E[sum of squared residuals] / n

        and the weights take a step of Fisher scoring on the b's marginal likelihood.
        """
        second, rank = second[np.ix_(self.order, self.order)], len(second)
        below = np.tril_indices(rank, -1)
        prior, mean, variance = np.zeros((3, rank, rank))
        prior[below] = np.exp(self.features @ self.weights)
        precision, residual, log_det = np.zeros((rank, rank)), self.residual.copy(), 0.0
        for c in range(rank):
            root = whiten(second[:c, :c] / residual[c] + np.diag(1 / prior[c, :c]))
            covariance = root.T @ root
            mean[c, :c] = covariance @ second[:c, c] / residual[c]
            variance[c, :c] = np.diag(covariance)
            contrast = np.append(-mean[c, :c], 1)
            moments = np.outer(contrast, contrast)
            moments[:c, :c] += covariance
            residual[c] = np.vdot(moments, second[: c + 1, : c + 1]) / n_rows
            precision[: c + 1, : c + 1] += moments / residual[c]
            log_det += 2 * np.log(np.diag(root)).sum()
        prior, ratio = prior[below], (mean**2 + variance)[below] / prior[below]
        divergence = (ratio - 1 + np.log(prior)).sum() - log_det
        excess = n_rows * (np.log(residual).sum() + np.linalg.slogdet(precision)[1])
        known = self.features * (1 - variance[below] / prior)[:, None]
        information = known.T @ known + np.eye(known.shape[1])
        step = np.linalg.solve(information, self.features.T @ (ratio - 1))
        back = np.argsort(self.order)
        return replace(
            self,
            precision=precision[np.ix_(back, back)],
            penalty=float(divergence + excess) / 2,
            weights=self.weights + step / max(np.abs(self.features @ step).max() / 2, 1),
            residual=residual,
        )
