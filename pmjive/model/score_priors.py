"""Priors on the scores: how the rows' scores are distributed.

A score prior declares its PyMC variables, gives the engine its mean and covariance, and learns its
own parameters from the sums that the engine returns. No solver or predictor asks which it has.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import pymc as pm

from pmjive.backend.ops import whiten
from pmjive.components import orientation
from pmjive.support.types import Array, Tensor

#: By a group's variable: its columns among the scores, and its dims.
GroupLayout = Mapping[str, tuple[slice, tuple[str, str]]]


class Schedules(NamedTuple):
    """The times of some people's visits, once for each pattern of them."""

    elapsed: Array  # (pattern, visit): since the first visit
    kernels: Array  # (pattern, level, visit, visit): as `StudyDesign.kernels` gives them


class ScoreSums(NamedTuple):
    """What some units say of the scores' prior. Each field adds up over the units."""

    divergence: float  # of the scores' posterior from their prior
    #: Of independent rows: ``sum E[t t']``, for t the design and then the scores less their mean.
    second: Array | None = None
    #: Of people: what `ScorePrior.sums_over_visits` returns.
    of_visits: tuple[Array, ...] = ()


@dataclass(frozen=True, eq=False)
class ScorePrior:
    """Independent rows, each ``Normal(slopes' d, inv(precision))`` given its design d.

    The paper's has no mean, and the identity for its precision.
    """

    precision: Array
    #: What learning the prior has cost, to be taken from the ELBO when fits are compared.
    penalty: float = 0.0
    slopes: Array | None = None  # (..., column of the design, factor): the predictors' effects
    #: With sites, the covariance of the part of a site's effects that lies along the loadings.
    site_shift: Array | None = None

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
    def log_det(self) -> float:
        """Of the precision."""
        return float(np.linalg.slogdet(self.precision)[1])

    @cached_property
    def is_standard(self) -> bool:
        return np.allclose(self.precision, np.eye(len(self.precision)), rtol=0, atol=1e-8)

    @property
    def is_correlated(self) -> bool:
        return not self.is_standard

    @property
    def is_learning(self) -> bool:
        """Whether `updated` would change it."""
        return False

    @property
    def shares(self) -> Array:
        """(level, factor): each level's share of the variance. The last level is a single row's."""
        return np.ones((1, len(self.precision)))

    @property
    def stable_share(self) -> Array:
        """(factor): the share of its variance in which people differ for good."""
        return np.asarray(self.shares[0])

    def mean(self, design: Array) -> Array:
        """(..., row, factor)."""
        if self.slopes is None:
            return np.zeros((len(design), len(self.precision)))
        return design @ self.slopes

    def over_visits(self, schedules: Schedules) -> Array:
        """(pattern, visit, factor, visit, factor): the covariance of all of a person's scores."""
        return np.einsum("pvw,ab->pvawb", schedules.kernels[:, -1], self.covariance)

    def sums_over_visits(
        self, schedules: Schedules, sizes: Array, outer: Array, marginal: Array
    ) -> tuple[Array, ...]:
        """Whatever `updated` needs of some people, of whom each pattern has `sizes`.

        The ELBO's gradient in a pattern's `over_visits` is ``(outer - sizes * marginal) / 2``.
        """
        return ()

    def mapped(self, matrix: Array) -> "ScorePrior":
        """The prior of ``matrix @ f``."""
        inverse = np.linalg.inv(matrix)
        moved = self.with_mean_mapped(matrix)
        precision = inverse.T @ self.precision @ inverse
        return ScorePrior(precision, slopes=moved.slopes, site_shift=moved.site_shift)

    def with_mean_mapped(self, matrix: Array) -> Self:
        """With the mean and the sites' shifts of ``matrix @ f``, and the same covariance."""
        if self.slopes is None and self.site_shift is None:
            return self
        slopes = None if self.slopes is None else self.slopes @ matrix.T
        shift = None if self.site_shift is None else matrix @ self.site_shift @ matrix.T
        return replace(self, slopes=slopes, site_shift=shift)

    def of(self, basis: Array) -> "ScorePrior":
        """The prior of ``s``, where ``basis @ s`` has this one."""
        return self.mapped(np.linalg.inv(basis))

    def restructured(self, sources: Array) -> "ScorePrior":
        """For independent scores, each like one of the `sources` and of variance 1."""
        slopes = None if self.slopes is None else self.slopes[:, sources]
        return ScorePrior(np.eye(len(sources)), slopes=slopes)

    def can_correlate(self, mask: Array) -> bool:
        """Whether correlations would add anything. Within a group a rotation removes them."""
        return len(orientation.groups(mask)) > 1

    def correlated(self, sizes: Array, mask: Array) -> "ScorePrior":
        """A prior that learns the correlations; the arguments are as for `CorrelatedScores`."""
        return CorrelatedScores.start(self, sizes, mask)

    def fixed(self) -> "ScorePrior":
        """The same distribution, whose correlations are no longer learnt."""
        return ScorePrior(self.precision, slopes=self.slopes, site_shift=self.site_shift)

    def held(self) -> "ScorePrior":
        """The same distribution, of which nothing is learnt any more."""
        return self.fixed()

    def updated(self, sums: ScoreSums) -> "ScorePrior":
        """The prior of this kind that one step of learning leads to."""
        return self

    def drifted_scale(self) -> Array | None:
        """(factor): standard deviations that `updated` has moved, and the loadings are to take."""
        return None

    def over(self, basis: Any) -> "ScorePrior":
        """Ready to `declare` for the rows of a `Basis`."""
        return self

    def declare(self, groups: GroupLayout, centre: Tensor | None) -> list[Tensor]:
        """Add a variable for each group of scores to the open model, about any `centre` by row.

        Each group is normal given the earlier ones, as the blocks of `root` say.
        """
        variables: list[Tensor] = []
        standardised: list[Tensor] = []
        for name, (columns, dims) in groups.items():
            mean: Tensor = np.zeros(columns.stop - columns.start)
            if centre is not None:
                mean = centre[:, columns]
            if self.is_standard:
                variables.append(pm.Normal(name, mu=mean, sigma=1, dims=dims))
                continue
            if standardised:
                earlier = self.root[columns, : columns.start]
                mean = mean + pm.math.concatenate(standardised, axis=1) @ earlier.T
            root = self.root[columns, columns]
            variables.append(pm.MvNormal(name, mu=mean, chol=root, dims=dims))
            standardised.append((variables[-1] - mean) @ np.linalg.inv(root).T)
        return variables

    def starting_values(self, scores: Array) -> dict[str, Array]:
        """Of any further variables of `declare`, which give these `scores` about their centre."""
        return {}

    def lasting(self, scores: Tensor) -> Tensor:
        """Of the declared `scores`, the part that does not belong to one visit alone."""
        return scores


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
        smaller, larger = (order[x] for x in np.tril_indices(len(order), -1))
        products = np.log(sizes[smaller] * sizes[larger])
        overlap = (mask[:, smaller] & mask[:, larger]).any(axis=0)
        features = np.column_stack([np.ones(len(products)), products - products.mean(), overlap])
        residual = np.diag(np.linalg.cholesky(prior.covariance[np.ix_(order, order)])) ** 2
        return cls(
            prior.precision,
            slopes=prior.slopes,
            site_shift=prior.site_shift,
            order=order,
            features=features,
            residual=residual,
        )

    @property
    def is_learning(self) -> bool:
        return True

    def updated(self, sums: ScoreSums) -> "CorrelatedScores":
        assert sums.second is not None
        scores = slice(len(sums.second) - len(self.order), None)
        n_rows = sums.second[0, 0]  # the intercept's sum of squares
        return self.given_moments(sums.second[scores, scores], n_rows)

    def given_moments(self, second: Array, n_rows: float) -> "CorrelatedScores":
        """With S the second moments, and for each c over the larger scores,

            Cov(b_c) = inv(S / psi_c + diag(1 / v_c)),    E[b_c] = Cov(b_c) S_c / psi_c
            psi_c = E[sum of squared residuals] / n

        and the weights take a step of Fisher scoring on the b's marginal likelihood.
        """
        rank = len(second)
        second = second[np.ix_(self.order, self.order)]
        below = np.tril_indices(rank, -1)
        prior_variance = np.exp(self.features @ self.weights)
        prior_precision = np.zeros((rank, rank))
        prior_precision[below] = 1 / prior_variance

        mean = np.zeros((rank, rank))
        variance = np.zeros((rank, rank))
        precision = np.zeros((rank, rank))
        residual = self.residual.copy()
        log_det = 0.0
        for c in range(rank):
            root = whiten(second[:c, :c] / residual[c] + np.diag(prior_precision[c, :c]))
            covariance = root.T @ root
            mean[c, :c] = covariance @ second[:c, c] / residual[c]
            variance[c, :c] = covariance.diagonal()
            contrast = np.append(-mean[c, :c], 1)
            moments = contrast[:, None] * contrast
            moments[:c, :c] += covariance
            residual[c] = np.vdot(moments, second[: c + 1, : c + 1]) / n_rows
            precision[: c + 1, : c + 1] += moments / residual[c]
            log_det += 2 * np.log(root.diagonal()).sum()

        ratio = (mean**2 + variance)[below] / prior_variance
        divergence = (ratio - 1 + np.log(prior_variance)).sum() - log_det
        # The log determinant of the expected precision exceeds the expected log determinant.
        excess = n_rows * (np.log(residual).sum() + np.linalg.slogdet(precision)[1])

        determined = self.features * (1 - variance[below] / prior_variance)[:, None]
        information = determined.T @ determined + np.eye(determined.shape[1])
        step = np.linalg.solve(information, self.features.T @ (ratio - 1))
        step /= max(np.abs(self.features @ step).max() / 2, 1)
        back = np.argsort(self.order)
        return replace(
            self,
            precision=precision[np.ix_(back, back)],
            penalty=float(divergence + excess) / 2,
            weights=self.weights + step,
            residual=residual,
        )
