"""Priors for rows that are not strangers: on scores, on residuals and on site effects.

Over one person's visits, with the kernels ``K_l`` of `Study.kernels` for the levels l,

    Cov(f_v, f_w)     = sum_l K_l[v, w] B_l               scores
    Cov(e_vj, e_wj)   = (sum_l K_l[v, w] rho_jl + [v = w] s_site) / tau_j       residuals

The first is the linear model of coregionalisation (Wackernagel, 2003). In the second, the sum
leaves out the level of the visit, which is the noise. People are independent.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse
from scipy.sparse.linalg import lsqr

from pmjive.backend.ops import moments_by_class, multiply_by_class
from pmjive.data.preprocessing.study import Study
from pmjive.data.subjects.visits import Visits
from pmjive.model import constants
from pmjive.model.names import STANDARD_SCORES
from pmjive.model.score_priors import CorrelatedScores, ScorePrior
from pmjive.support.types import Array, Tensor

# No level's share of a variance falls below this, so that it can still grow again.
_FLOOR = 1e-4
# The quadratic in a log variance holds only nearby, so a step changes it at most fourfold.
_LONGEST_STEP = np.log(4)


class PersonScores(NamedTuple):
    """The normal posterior of people's scores. People of one pattern have the same covariance."""

    mean: Array  # (person, visit, factor)
    covariance: Array  # (pattern, visit, factor, visit, factor)
    divergence: float  # from the prior
    #: (2, level, factor, factor): Q and A, where ``(Q - A) / 2`` is the ELBO's gradient in each B.
    gradient: Array
    #: (factor, level, level): the Fisher information in each factor's variances.
    information: Array


class Basis(NamedTuple):
    """Independent standard normal variables, whose weighted sums have a study's kernels."""

    level: Array  # (variable)
    members: Array  # (row, term): the variables that make up a row
    weight: Array  # (row, term)

    @classmethod
    def of(cls, study: Study, visits: Visits) -> "Basis":
        """A level and a slope for each person, and a drift and a noise for each row, in order."""
        elapsed = visits.elapsed
        indices, weights, sizes = list[Array](), list[Array](), list[int]()
        for i, name in enumerate(study.levels):
            width = 1 if name in ("person", "slope") else int(np.bincount(visits.person).max())
            index, weight = np.zeros((len(elapsed), width), int), np.zeros((len(elapsed), width))
            start = first = sum(sizes)
            for rows in visits.by_person():
                values, vectors = np.linalg.eigh(study.kernels(elapsed[rows])[:, i])
                m = min(width, rows.shape[1])
                weight[rows, :m] = vectors[..., -m:] * np.sqrt(values[:, None, -m:].clip(0))
                index[rows, :m] = start + np.arange(len(rows) * m).reshape(-1, 1, m)
                start += len(rows) * m
            indices, weights, sizes = [*indices, index], [*weights, weight], [*sizes, start - first]
        return cls(np.repeat(np.arange(len(sizes)), sizes), np.hstack(indices), np.hstack(weights))

    def before(self, level: int) -> "Basis":
        """Without this level and the later ones."""
        terms = self.level[self.members.max(axis=0)] < level
        return Basis(self.level[self.level < level], self.members[:, terms], self.weight[:, terms])

    def combine(self, variables: Tensor) -> Tensor:
        """From (variable, column) to (row, column), in NumPy or PyTensor."""
        return (variables[self.members] * self.weight[:, :, None]).sum(axis=1)


@dataclass(frozen=True, eq=False, kw_only=True)
class RepeatedScores(ScorePrior):
    """Scores that add up from independent levels. `precision` is that of one row's."""

    levels: Array  # (level, factor, factor): the B, the visit's last
    #: The covariance of the part of a site's effects that lies along the loadings.
    site_shift: Array
    #: While the levels' correlations are being learnt: their priors, on a standardised scale.
    learners: tuple[CorrelatedScores, ...] = ()
    #: The rows of a PyMC model, for `declare` and `draw`.
    basis: Basis | None = None

    @classmethod
    def of_levels(cls, levels: Array, site_shift: Array | None = None) -> "RepeatedScores":
        total = levels.sum(axis=0)
        shift = 0 * total if site_shift is None else site_shift
        return cls(np.linalg.inv(total), levels=levels, site_shift=shift)

    @property
    def shares(self) -> Array:
        """(level, factor)."""
        shares: Array = np.einsum("lcc->lc", self.levels) / np.diag(self.covariance)
        return shares

    def mapped(self, matrix: Array) -> "RepeatedScores":
        """The prior of ``matrix @ f``."""
        found = self.of_levels(*(matrix @ x @ matrix.T for x in (self.levels, self.site_shift)))
        return replace(found, learners=self.learners, penalty=self.penalty)

    def of(self, basis: Array) -> "RepeatedScores":
        return self.mapped(np.linalg.inv(basis))

    def rotated(self, rotations: Array) -> "RepeatedScores":
        """The prior of ``f @ R``, averaged over the matrices R (draw, factor, factor)."""
        each = rotations[:, None]
        found = (each.mT @ np.r_[self.levels, self.site_shift[None]] @ each).mean(axis=0)
        return self.of_levels(found[:-1], found[-1])

    def restructured(self, sources: Array) -> "RepeatedScores":
        return self.of_levels(self.shares[:, sources, None] * np.eye(len(sources)))

    def over(self, basis: Basis | None) -> "RepeatedScores":
        return replace(self, basis=basis)

    def declare(self, groups: Mapping[str, tuple[slice, tuple[str, str]]]) -> list[Tensor]:
        """The scores are sums of standard normal variables, since a level may have no variance."""
        if not groups:
            return []
        assert self.basis is not None
        white = pm.Normal(STANDARD_SCORES, shape=(len(self.basis.level), len(self.precision)))
        scores = self._from_white(pt.as_tensor(white))
        return [
            pm.Deterministic(name, scores[:, at], dims=dims) for name, (at, dims) in groups.items()
        ]

    def draw(self, n_rows: int, rng: np.random.Generator) -> Array:
        assert self.basis is not None
        white = rng.standard_normal((len(self.basis.level), len(self.precision)))
        drawn: Array = self._from_white(white)
        return drawn

    def white(self, scores: Array) -> Array:
        """The smallest values of the standard normal variables that give these scores."""
        assert self.basis is not None
        level, index, weight = self.basis
        rows = np.repeat(np.arange(len(index)), index.shape[1])
        sums = sparse.csr_array((weight.ravel(), (rows, index.ravel())), (len(index), len(level)))
        places = np.arange(len(level) + 1)
        roots = sparse.bsr_array((np.linalg.cholesky(self.levels)[level], places[:-1], places))
        matrix = sparse.kron(sums, np.eye(scores.shape[1])) @ roots
        found: Array = lsqr(matrix, scores.ravel())[0].reshape(len(level), -1)
        return found

    def lasting(self) -> Tensor:
        """The scores that `declare` added to the open model, without their visit's own part."""
        assert self.basis is not None
        white = pm.modelcontext(None)[STANDARD_SCORES]
        return self._from_white(white * (self.basis.level[:, None] < len(self.levels) - 1))

    def _from_white(self, white: Tensor) -> Tensor:
        assert self.basis is not None
        flags, roots = self.basis.level[:, None], enumerate(np.linalg.cholesky(self.levels))
        return self.basis.combine(sum((white @ root.T) * (flags == i) for i, root in roots))

    def condition_people(
        self, kernels: Array, precision: Array, linear: Array, pattern: Array
    ) -> PersonScores:
        """Multiply by each person's ``exp(h' f - f' L f / 2)``, in all scores of all visits.

        With the prior's covariance C and ``X = inv(I + L C)``, the mean is ``C X h`` and the
        covariance ``C X``. Neither needs the inverse of C.
        """
        n, visits, rank = linear.shape
        sizes, size = np.bincount(pattern) * 1.0, visits * rank
        prior = np.tensordot(kernels, self.levels, (1, 0)).transpose(0, 1, 3, 2, 4)
        prior, evidence = (x.reshape(len(sizes), size, size) for x in (prior, precision))
        product = evidence @ prior + np.eye(size)
        inverse = np.linalg.inv(product)
        alpha = multiply_by_class(linear.reshape(n, size), inverse.mT, pattern)
        mean = multiply_by_class(alpha, prior, pattern)
        terms = np.einsum("pcc->p", inverse) - size + np.linalg.slogdet(product)[1]
        marginal = inverse @ evidence  # the precision of the data, seen from the scores
        both = moments_by_class(alpha, alpha, pattern, len(sizes)), marginal
        gradient = [
            np.tensordot(weights, x.reshape(precision.shape), ((0, 2, 3), (0, 1, 3)))
            for weights, x in zip(
                (kernels, kernels * sizes[:, None, None, None]), both, strict=True
            )
        ]
        return PersonScores(
            mean.reshape(linear.shape),
            (prior @ inverse).reshape(precision.shape),
            float(sizes @ terms + np.vdot(alpha, mean)) / 2,
            np.array(gradient),
            _level_information(marginal.reshape(precision.shape), kernels, sizes),
        )

    def correlated(self, sizes: Array, mask: Array) -> "RepeatedScores":
        """Start to learn each level's correlations; the arguments are as for `CorrelatedScores`."""
        learners = tuple(
            CorrelatedScores.start(ScorePrior(np.linalg.inv(x / _outer_sd(x))), sizes * share, mask)
            for x, share in zip(self.levels, self.shares, strict=True)
        )
        return replace(self, learners=learners)

    def learnt(self, gradient: Array, information: Array) -> "RepeatedScores":
        """The next prior, from the sums of `PersonScores`' gradient and information over everyone.

        Without correlations it is a step of Fisher scoring in each factor's log variances, all
        levels at once, since a stable level and a slow change can stand in for each other.
        With them, a level is taken for n observations with the second moments
        ``n B + B (Q - A) B``. That is the EM if n counts its variables. The least n that keeps the
        moments positive, the largest eigenvalue of ``B A``, counts only what the data say of them.
        """
        if not self.learners:
            old = np.einsum("lcc->cl", self.levels)
            slope = old * np.einsum("lcc->cl", gradient[0] - gradient[1]) / 2
            known = information * old[:, :, None] * old[:, None, :]
            curvature = known + np.eye(old.shape[1]) * np.abs(slope)[:, None]
            step = np.einsum("clm,cm->cl", np.linalg.pinv(curvature, hermitian=True), slope)
            new = (old * np.exp(step.clip(-_LONGEST_STEP, _LONGEST_STEP))).T
            new = np.maximum(new, _FLOOR * new.sum(axis=0))
            return self.of_levels(new[:, :, None] * np.eye(new.shape[1]), self.site_shift)
        learners, levels = [], []
        for learner, b, q, a in zip(self.learners, self.levels, *gradient, strict=True):
            root, scale = np.linalg.cholesky(b), _outer_sd(b)
            n = max(np.linalg.eigvalsh(root.T @ a @ root)[-1], 1.0)
            learners.append(learner.updated((n * b + b @ (q - a) @ b) / scale, n))
            levels.append(learners[-1].covariance * scale)
        found = self.of_levels(np.array(levels), self.site_shift)
        return replace(found, learners=tuple(learners), penalty=sum(x.penalty for x in learners))


def _level_information(marginal: Array, kernels: Array, sizes: Array) -> Array:
    """``tr(M K_l M K_m) / 2`` over people, where M is a factor's own part of `marginal`."""
    own = np.einsum("pvcwc->pcvw", marginal)
    products = own[:, :, None] @ kernels[:, None]
    weighted = products * sizes[:, None, None, None, None]
    information: Array = np.einsum("pclvw,pcmwv->clm", weighted, products) / 2
    return information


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
    def start(cls, n_features: int, n_levels: int, n_sites: int) -> "Residuals":
        variance = np.full(n_levels, constants.PARAMETER_SD**2)
        personal = np.full((n_features, n_levels), 1 / max(n_levels, 1))
        return cls(personal, np.log(personal[0]), variance, np.ones(max(n_sites, 1)))

    def total(self, site_sizes: Sequence[int]) -> Array:
        """(feature): the residual's whole variance, in units of noise, at the average row."""
        total: Array = self.personal.sum(axis=1) + np.average(
            self.site_noise, weights=site_sizes or None
        )
        return total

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
        start, identity = np.log(self.personal), np.eye(len(self.centre))
        curvature = information + identity * np.abs(gradient)[:, None]
        centre, variance = self.centre, self.variance
        for _ in range(constants.HYPERPRIOR_STEPS):
            slope = gradient - (start - centre) / variance
            step = np.linalg.solve(curvature + identity / variance, slope[..., None])[..., 0]
            theta = start + step
            covariance = np.linalg.inv(information + identity / variance)
            centre = theta.mean(axis=0)
            squares = np.square(theta - centre).sum(axis=0) + np.einsum("jaa->a", covariance)
            variance = (squares + constants.PARAMETER_SD**2) / (len(theta) + 1)
        personal = np.exp(theta).clip(_FLOOR, 1 / _FLOOR)
        return replace(self, personal=personal, centre=centre, variance=variance)

    def with_site_noise(self, sums: Sequence[Array], new: Array | None = None) -> "Residuals":
        """Each site's squared residuals over their degrees of freedom, drawn towards 1.

        In a fit they are relative to all sites', whose level is the noise precision's to learn.
        Afterwards only the sites that are `new` move.
        """
        squares, degrees = self.site_noise**2 * sums[0], self.site_noise * sums[1]
        if new is None:
            squares = squares * degrees.sum() / squares.sum()
        found = (squares + constants.SITE_CELLS) / (degrees + constants.SITE_CELLS)
        return replace(
            self, site_noise=np.where(True if new is None else new, found, self.site_noise)
        )
