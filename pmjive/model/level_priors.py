"""Priors for people's repeated visits, on their scores and on their residuals.

Over one person's visits, with the kernels ``K_l`` of `StudyDesign.kernels` for the levels l,

    Cov(f_v, f_w)     = sum_l K_l[v, w] B_l               scores
    Cov(e_vj, e_wj)   = (sum_l K_l[v, w] rho_jl + [v = w] s_site) / tau_j       residuals

The first is the linear model of coregionalisation (Wackernagel, 2003). In the second, the sum
leaves out the level of the visit, which is the noise. People are independent.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse
from scipy.sparse.linalg import lsqr

from pmjive.data.preprocessing.study import StudyDesign
from pmjive.data.subjects.visits import Visits
from pmjive.model import constants
from pmjive.model.names import STANDARD_SCORES
from pmjive.model.score_priors import (
    CorrelatedScores,
    GroupLayout,
    Schedules,
    ScorePrior,
    ScoreSums,
)
from pmjive.support.types import Array, Tensor

# No level's share of a variance falls below this, so that it can still grow again.
_FLOOR = 1e-4
# The quadratic in a log variance holds only nearby, so a step changes it at most fourfold.
_LONGEST_STEP = np.log(4)


class Basis(NamedTuple):
    """Independent standard normal variables, whose weighted sums have a study's kernels."""

    level: Array  # (variable)
    members: Array  # (row, term): the variables that make up a row
    weight: Array  # (row, term)

    @classmethod
    def of(cls, study: StudyDesign, visits: Visits) -> "Basis":
        """A level and a slope for each person, and a drift and a noise for each row, in order."""
        elapsed = visits.elapsed
        most_visits = int(np.bincount(visits.person).max())
        levels = []
        members = []
        weights = []
        n_variables = 0
        for level, name in enumerate(study.levels):
            rank = 1 if name in ("person", "slope") else most_visits
            member = np.zeros((len(elapsed), rank), dtype=int)
            weight = np.zeros((len(elapsed), rank))
            for rows in visits.by_person():
                values, vectors = np.linalg.eigh(study.kernels(elapsed[rows])[:, level])
                used = min(rank, rows.shape[1])
                sd = np.sqrt(values[:, None, -used:].clip(0))
                weight[rows, :used] = vectors[..., -used:] * sd
                member[rows, :used] = n_variables + np.arange(len(rows) * used).reshape(-1, 1, used)
                n_variables += len(rows) * used
                levels.append(np.full(len(rows) * used, level))
            members.append(member)
            weights.append(weight)
        return cls(np.concatenate(levels), np.hstack(members), np.hstack(weights))

    def before(self, level: int) -> "Basis":
        """Without this level and the later ones."""
        terms = self.level[self.members.max(axis=0)] < level
        return Basis(self.level[self.level < level], self.members[:, terms], self.weight[:, terms])

    def matrix(self) -> sparse.csr_array:
        """(row, variable): `combine` as a product."""
        rows = np.repeat(np.arange(len(self.members)), self.members.shape[1])
        entries = self.weight.ravel(), (rows, self.members.ravel())
        return sparse.csr_array(entries, (len(self.members), len(self.level)))

    def combine(self, variables: Tensor) -> Tensor:
        """From (variable, column) to (row, column), in NumPy or PyTensor."""
        return (variables[self.members] * self.weight[:, :, None]).sum(axis=1)


@dataclass(frozen=True, eq=False, kw_only=True)
class RepeatedScores(ScorePrior):
    """Scores that add up from independent levels. `precision` is that of one row's."""

    levels: Array  # (level, factor, factor): the B, the visit's last
    #: While the levels' correlations are being learnt: their priors, on a standardised scale.
    learners: tuple[CorrelatedScores, ...] = ()
    #: The rows of a PyMC model, for `declare`.
    basis: Basis | None = None
    frozen: bool = False  # whether even the variances stay as they are

    @classmethod
    def of_levels(cls, levels: Array, **others: Any) -> "RepeatedScores":
        return cls(np.linalg.inv(levels.sum(axis=0)), levels=levels, **others)

    @classmethod
    def equal(cls, rank: int, n_levels: int) -> "RepeatedScores":
        """Independent scores, with the same share of their variance at every level."""
        return cls.of_levels(np.tile(np.eye(rank) / n_levels, (n_levels, 1, 1)))

    @property
    def is_correlated(self) -> bool:
        return bool(np.triu(self.levels, 1).any())

    @property
    def is_learning(self) -> bool:
        """Once the levels have correlations that are no longer learnt, they stay as they are."""
        if self.frozen or not len(self.precision):
            return False
        return bool(self.learners) or not self.is_correlated

    @property
    def shares(self) -> Array:
        return np.asarray(np.einsum("lcc->lc", self.levels) / np.diag(self.covariance))

    def over_visits(self, schedules: Schedules) -> Array:
        return np.tensordot(schedules.kernels, self.levels, (1, 0)).swapaxes(2, 3)

    def sums_over_visits(
        self, schedules: Schedules, sizes: Array, outer: Array, marginal: Array
    ) -> tuple[Array, ...]:
        """Q and A, where ``(Q - A) / 2`` is the ELBO's gradient in each B; and the information.

        That is each factor's Fisher information in its variances, ``tr(M K_l M K_m) / 2``, where M
        is the factor's own part of `marginal`.
        """
        kernels = schedules.kernels
        over_pairs = (0, 2, 3), (0, 1, 3)
        observed = np.tensordot(kernels, outer, over_pairs)
        expected = np.tensordot(kernels * sizes[:, None, None, None], marginal, over_pairs)
        products = np.einsum("pvcwc->cpvw", marginal)[:, None] @ kernels.swapaxes(0, 1)
        products *= np.sqrt(sizes)[:, None, None]
        shape = (*products.shape[:2], kernels[:, 0].size)
        information = products.reshape(shape) @ products.mT.reshape(shape).mT / 2
        return observed, expected, information

    def mapped(self, matrix: Array) -> "RepeatedScores":
        return self.with_mean_mapped(matrix)._with_levels(matrix @ self.levels @ matrix.T)

    def restructured(self, sources: Array) -> "RepeatedScores":
        levels = self.shares[:, sources, None] * np.eye(len(sources))
        return self.of_levels(levels, slopes=super().restructured(sources).slopes)

    def can_correlate(self, mask: Array) -> bool:
        """One group's scores can too, since no rotation makes them independent at every level."""
        return bool(mask.shape[1] > 1)

    def correlated(self, sizes: Array, mask: Array) -> "RepeatedScores":
        learners = []
        for level, share in zip(self.levels, self.shares, strict=True):
            standardised = ScorePrior(np.linalg.inv(level / _outer_sd(level)))
            learners.append(CorrelatedScores.start(standardised, sizes * share, mask))
        return replace(self, learners=tuple(learners))

    def fixed(self) -> "RepeatedScores":
        return replace(self, learners=(), penalty=0.0)

    def held(self) -> "RepeatedScores":
        return replace(self.fixed(), frozen=True)

    def updated(self, sums: ScoreSums) -> "RepeatedScores":
        if not self.is_learning:
            return self
        observed, expected, information = sums.of_visits
        if self.learners:
            return self._with_correlations_learnt(observed, expected)
        return self._with_variances_learnt((observed - expected) / 2, information)

    def drifted_scale(self) -> Array:
        return np.sqrt(np.diag(self.covariance))

    def over(self, basis: Basis) -> "RepeatedScores":
        return replace(self, basis=basis)

    def declare(self, groups: GroupLayout, centre: Tensor | None) -> list[Tensor]:
        """The scores are sums of standard normal variables, since a level may have no variance."""
        if not groups:
            return []
        shape = len(self._basis.level), len(self.precision)
        standard = pt.as_tensor(pm.Normal(STANDARD_SCORES, shape=shape))
        scores = self._from_standard(standard)
        if centre is not None:
            scores = scores + centre
        return [
            pm.Deterministic(name, scores[:, columns], dims=dims)
            for name, (columns, dims) in groups.items()
        ]

    def starting_values(self, scores: Array) -> dict[str, Array]:
        """The smallest values of the standard normal variables that give these scores."""
        if not scores.size:
            return {}
        level = self._basis.level
        places = np.arange(len(level) + 1)
        roots = sparse.bsr_array((np.linalg.cholesky(self.levels)[level], places[:-1], places))
        matrix = sparse.kron(self._basis.matrix(), np.eye(scores.shape[1])) @ roots
        standard = lsqr(matrix, scores.ravel())[0]
        return {STANDARD_SCORES: standard.reshape(len(level), -1)}

    def standardised(self, variables: Array) -> Array:
        """The declared standard normal variables, from ones with their levels' covariances."""
        inverses = np.linalg.inv(np.linalg.cholesky(self.levels))
        return np.asarray(np.einsum("vab,vb->va", inverses[self._basis.level], variables))

    def lasting(self, scores: Tensor) -> Tensor:
        standard = pm.modelcontext(None)[STANDARD_SCORES]
        of_one_visit = self._basis.level[:, None] == len(self.levels) - 1
        return scores - self._from_standard(standard * of_one_visit)

    @property
    def _basis(self) -> Basis:
        assert self.basis is not None
        return self.basis

    def _from_standard(self, standard: Tensor) -> Tensor:
        level = self._basis.level[:, None]
        roots = np.linalg.cholesky(self.levels)
        variables = sum((standard @ root.T) * (level == i) for i, root in enumerate(roots))
        return self._basis.combine(variables)

    def _with_levels(self, levels: Array) -> "RepeatedScores":
        return replace(self, precision=np.linalg.inv(levels.sum(axis=0)), levels=levels)

    def _with_variances_learnt(self, gradient: Array, information: Array) -> "RepeatedScores":
        """A step of Fisher scoring in each factor's log variances.

        All levels move at once, since a stable level and a slow change can stand in for each other.
        """
        variances = np.einsum("lcc->cl", self.levels)
        slope = variances * np.einsum("lcc->cl", gradient)
        curvature = information * variances[:, :, None] * variances[:, None, :]
        curvature += np.eye(len(self.levels)) * np.abs(slope)[:, None]
        step = np.einsum("clm,cm->cl", np.linalg.pinv(curvature, hermitian=True), slope)
        moved = (variances * np.exp(step.clip(-_LONGEST_STEP, _LONGEST_STEP))).T
        moved = np.maximum(moved, _FLOOR * moved.sum(axis=0))
        return self._with_levels(moved[:, :, None] * np.eye(moved.shape[1]))

    def _with_correlations_learnt(self, observed: Array, expected: Array) -> "RepeatedScores":
        """Each level is taken for n observations with the second moments ``n B + B (Q - A) B``.

        That is the EM if n counts its variables. The least n that keeps the moments positive, the
        largest eigenvalue of ``B A``, counts only what the data say of them.
        """
        learners = []
        levels = []
        for learner, b, q, a in zip(self.learners, self.levels, observed, expected, strict=True):
            root = np.linalg.cholesky(b)
            n = max(np.linalg.eigvalsh(root.T @ a @ root)[-1], 1.0)
            scale = _outer_sd(b)
            learners.append(learner.given_moments((n * b + b @ (q - a) @ b) / scale, n))
            levels.append(learners[-1].covariance * scale)
        penalty = sum(learner.penalty for learner in learners)
        moved = self._with_levels(np.array(levels))
        return replace(moved, learners=tuple(learners), penalty=penalty)


def _outer_sd(covariance: Array) -> Array:
    return np.sqrt(np.outer(np.diag(covariance), np.diag(covariance)))


@dataclass(frozen=True, eq=False)
class Residuals:
    """One block's residuals: the rho and the s. The log rho are drawn towards their block's."""

    personal: Array  # (feature, level)
    centre: Array  # (level): the mean of the normal prior on the log rho
    variance: Array  # (level): and its variance
    site_noise: Array  # (site)

    @classmethod
    def start(cls, n_features: int, n_levels: int = 0, n_sites: int = 0) -> "Residuals":
        """With `n_levels` personal ones. By default there is nothing but the noise."""
        variance = np.full(n_levels, constants.PARAMETER_SD**2)
        personal = np.full((n_features, n_levels), 1 / max(n_levels, 1))
        return cls(personal, np.log(personal[0]), variance, np.ones(max(n_sites, 1)))

    def total(self, site_sizes: Sequence[int]) -> Array:
        """(feature): the residual's whole variance, in units of noise, at the average row."""
        noise = np.average(self.site_noise, weights=site_sizes or None)
        return np.asarray(self.personal.sum(axis=1) + noise)

    def sd(self, basis: Basis) -> Array:
        """(variable, feature): the personal residuals', in units of noise; 0 for a visit."""
        sd: Array = np.sqrt(np.pad(self.personal, [(0, 0), (0, 1)])).T[basis.level]
        return sd

    def with_personal(self, gradient: Array, information: Array) -> "Residuals":
        """A step of Fisher scoring in each feature's log rho, and of the EM in their prior.

        On the log scale the curvature has a term of the gradient's size, without which the steps
        would circle. The EM takes several steps on that quadratic, which cost no pass over the
        data. As for a family's parameters, one more feature keeps the variance from 0.
        """
        start = np.log(self.personal)
        identity = np.eye(len(self.centre))
        curvature = information + identity * np.abs(gradient)[:, None]
        centre = self.centre
        variance = self.variance
        for _ in range(constants.HYPERPRIOR_STEPS):
            slope = gradient - (start - centre) / variance
            step = np.linalg.solve(curvature + identity / variance, slope[..., None])[..., 0]
            log_rho = start + step
            covariance = np.linalg.inv(information + identity / variance)
            centre = log_rho.mean(axis=0)
            squares = np.square(log_rho - centre).sum(axis=0) + np.einsum("jaa->a", covariance)
            variance = (squares + constants.PARAMETER_SD**2) / (len(log_rho) + 1)
        personal = np.exp(log_rho).clip(_FLOOR, 1 / _FLOOR)
        return replace(self, personal=personal, centre=centre, variance=variance)

    def with_site_noise(
        self, squares: Array, degrees: Array, new: Array | None = None
    ) -> "Residuals":
        """Each site's squared residuals over their degrees of freedom, drawn towards 1.

        In a fit they are relative to all sites', whose level is the noise precision's to learn.
        Afterwards only the sites that are `new` move.
        """
        squares = self.site_noise**2 * squares
        degrees = self.site_noise * degrees
        if new is None:
            squares = squares * degrees.sum() / squares.sum()
        scales = (squares + constants.SITE_CELLS) / (degrees + constants.SITE_CELLS)
        if new is not None:
            scales = np.where(new, scales, self.site_noise)
        return replace(self, site_noise=scales)
