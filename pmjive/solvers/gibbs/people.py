"""People's scores and residuals under their priors, over all rows at once.

The PyMC model makes both of standard normal variables, by `Basis`. The sampler works with their
sums, and draws those variables only when it is asked for them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from pmjive.data.preprocessing.study import StudyDesign
from pmjive.data.subjects.visits import Visits
from pmjive.model.level_priors import Basis, RepeatedScores, Residuals
from pmjive.model.score_priors import Schedules
from pmjive.support.types import Array

# Relative to the largest, a smaller eigenvalue is taken for 0. A level's own floor is far above it.
_SINGULAR = 1e-11


@dataclass(frozen=True, eq=False)
class People:
    study: StudyDesign
    visits: Visits

    @cached_property
    def basis(self) -> Basis:
        return Basis.of(self.study, self.visits)

    def schedules(self) -> Iterator[tuple[Array, Schedules]]:
        """For the people with each number of visits: their rows (person, visit), and times."""
        for rows in self.visits.by_person():
            times = self.visits.elapsed[rows]
            yield rows, Schedules(times, self.study.kernels(times))

    def is_constant(self, columns: Array) -> Array:
        """(column): whether it never changes within a person."""
        _, first, person = np.unique(self.visits.person, return_index=True, return_inverse=True)
        return np.asarray((columns == columns[first[person]]).all(axis=0))

    def standard_residuals(
        self, residuals: Residuals, personal: Array, rng: np.random.Generator
    ) -> Array:
        """Draw the variables behind the `personal` residuals, given in units of the noise.

        By Matheron's rule they are ``w + A' inv(A A') (u - A w)``, for u = A w and w standard.
        """
        basis = self.basis.before(residuals.personal.shape[1])
        sd = residuals.sd(basis)
        matrix = basis.matrix()
        standard = rng.standard_normal(sd.shape)
        left = personal - matrix @ (standard * sd)
        for rows, schedules in self.schedules():
            covariance = np.einsum("plvw,jl->pjvw", schedules.kernels[:, :-1], residuals.personal)
            covariance += _SINGULAR * covariance[..., :1, :1] * np.eye(rows.shape[1])
            left[rows] = np.linalg.solve(covariance, left[rows].mT[..., None])[..., 0].mT
        return np.asarray(standard + sd * (matrix.T @ left))


class LevelSum:
    """The prior of the sum of some of the scores' levels. It may be singular."""

    def __init__(self, people: People, prior: RepeatedScores, chosen: Array) -> None:
        """`chosen` flags the levels."""
        rank = len(prior.precision)
        n_rows = len(people.visits.person)
        self.rank = rank
        self.levels = prior.levels * chosen[:, None, None]
        self.roots = np.linalg.cholesky(prior.levels) * chosen[:, None, None]
        self.level = people.basis.level
        self.matrix = people.basis.matrix()
        #: The dimension of the space in which one factor's values lie.
        self.dimension = 0
        self.precision = sparse.csr_array((n_rows * rank, n_rows * rank))
        for rows, (times, kernels) in people.schedules():
            kernels = kernels * chosen[:, None, None]
            size = rows.shape[1] * rank
            covariance = prior.over_visits(Schedules(times, kernels)).reshape(len(rows), size, size)
            inverse = np.linalg.pinv(covariance, _SINGULAR, hermitian=True)
            ranks = np.linalg.matrix_rank(kernels.sum(axis=1), hermitian=True, rtol=_SINGULAR)
            self.dimension += int(ranks.sum())
            places = (rows[:, :, None] * rank + np.arange(rank)).reshape(len(rows), size)
            pairs = np.broadcast_arrays(places[:, :, None], places[:, None])
            entries = inverse.ravel(), (pairs[0].ravel(), pairs[1].ravel())
            self.precision += sparse.csr_array(entries, self.precision.shape)
        #: For each factor: its rows of the `precision`, and the part of those within the factor.
        self.of_factor = [self.precision[c::rank] for c in range(rank)]
        self.within_factor = [rows[:, c::rank] for c, rows in enumerate(self.of_factor)]

    def variables(self, total: Array, rng: np.random.Generator) -> Array:
        """(variable, factor): draw the basis's, given their `total` by row. Matheron's rule."""
        standard = rng.standard_normal((len(self.level), self.rank))
        variables = np.einsum("vab,vb->va", self.roots[self.level], standard)
        left = self.precision @ (total - self.matrix @ variables).ravel()
        weights = self.matrix.T @ left.reshape(total.shape)
        return np.asarray(variables + np.einsum("vab,vb->va", self.levels[self.level], weights))

    def lasting(self, total: Array, rng: np.random.Generator) -> Array:
        """Draw the part of the `total` that does not belong to one visit alone."""
        lasts = self.level[:, None] < len(self.levels) - 1
        return np.asarray(self.matrix @ (self.variables(total, rng) * lasts))
