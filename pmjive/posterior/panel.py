"""Condition on people, with all of a person's visits at once.

Each cell has a Gaussian term ``-tau w (y - eta)**2 / 2``, as in `conditioning`. A feature's
personal residuals, with the covariance ``K / tau``, are integrated out. Over a person's visits that
leaves

    -tau r' M r / 2 - log|I + W K| / 2,      r = y - T c,      M = inv(inv(W) + K)

for the regressors T and the coefficients c: generalised least squares. People who are alike in
their times, sites and missing cells form a pattern, and share their matrices.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pmjive.backend.ops import moments_by_class, outer_products, whiten
from pmjive.data.preprocessing.steps import Preprocessing
from pmjive.data.subjects.cohort import Cohort
from pmjive.model import constants
from pmjive.model.level_priors import Basis, PersonScores, RepeatedScores
from pmjive.model.loading_priors import Sums
from pmjive.model.observation import Observation
from pmjive.posterior.parameters import BlockPosterior, ParameterPosterior
from pmjive.posterior.pseudo import Refreshed, Table, pseudo_observations
from pmjive.support import memory
from pmjive.support.types import Array, Moments

# A batch's largest arrays hold about this many numbers.
_BATCH_CELLS = 2**20


class People(NamedTuple):
    """A batch, all with one number of visits."""

    rows: Array  # (person, visit)
    pattern: Array  # (person)
    first: Array  # (pattern, visit): the rows of one person
    kernels: Array  # (pattern, level, visit, visit)

    @property
    def sizes(self) -> Array:
        return np.bincount(self.pattern) * 1.0

    def times(self, matrices: Array, vectors: Array) -> Array:
        """(person, feature, visit), from `matrices` by pattern and feature."""
        if len(self.first) == 1:
            return (vectors.swapaxes(0, 1) @ matrices[0].mT).swapaxes(0, 1)
        each = matrices if len(self.first) == len(self.rows) else matrices[self.pattern]
        product: Array = np.einsum("njvw,njw->njv", each, vectors)
        return product

    def products(self, vectors: Array) -> Array:
        """(pattern, feature, visit, visit): the outer products, summed over each pattern."""
        by_feature = vectors.swapaxes(0, 1)
        if len(self.first) == len(self.rows):
            return vectors[..., None] * vectors[..., None, :]
        return moments_by_class(by_feature, by_feature, self.pattern, len(self.first)).swapaxes(
            0, 1
        )


class Weights(NamedTuple):
    matrix: Array  # (pattern, feature, visit, visit): M
    log_det: float  # of the residuals' covariance in units of noise, summed over the batch


class Conditioned(NamedTuple):
    people: People
    scores: PersonScores
    weights: list[Weights]  # for each block
    regressors: Array  # (person, visit, regressor)


class Panel:
    """A cohort with its visits, in the solver's units, and its pseudo-observations."""

    def __init__(
        self, steps: Preprocessing, observations: Sequence[Observation], cohort: Cohort
    ) -> None:
        self.study, self.visits = steps.need_study(), cohort.need_visits()
        self.table = Table.of_study(steps, observations, cohort)
        self.observations, self.n_nodes = observations, constants.NODES
        self.present = [~np.isnan(x) for x in self.table.values]
        self.curved = [
            k for k, x in enumerate(observations) if not x.gaussian and self.present[k].any()
        ]
        #: Each cell's y and w. Pseudo-observations start with no weight.
        self.values = [
            np.nan_to_num(x) * (k not in self.curved) for k, x in enumerate(self.table.values)
        ]
        self.weights = [x * float(k not in self.curved) for k, x in enumerate(self.present)]
        self.elapsed = self.visits.elapsed
        self._batches: dict[tuple[int, bool], list[People]] = {}

    @property
    def people_by_site(self) -> Array:
        pairs = np.unique(np.c_[self.visits.site, self.visits.person], axis=0)
        return np.bincount(pairs[:, 0], minlength=len(self.visits.sites))

    def batches(self, rank: int, apart: bool = False) -> list[People]:
        """With `apart`, each person is a pattern."""
        if (key := (rank, apart or bool(self.curved))) not in self._batches:
            self._batches = {
                key: [x for rows in self.visits.by_person() for x in self._split(rows, *key)]
            }
        return self._batches[key]

    def weigh(self, k: int, block: BlockPosterior, people: People) -> Weights:
        present, noise = self.present[k], block.residuals.site_noise[self.visits.site[people.first]]
        root = np.sqrt(self.weights[k][people.first] / noise[..., None]).mT
        outer, identity = root[..., None] * root[..., None, :], np.eye(root.shape[-1])
        log_det = people.sizes @ (np.log(noise) * present[people.first].sum(axis=-1)).sum(axis=-1)
        if not block.residuals.personal.size:
            return Weights(outer * identity, float(log_det))
        inverse = whiten(outer * personal_covariance(block, people) + identity)
        log_det -= 2 * people.sizes @ np.log(np.einsum("pjvv->pjv", inverse)).sum(axis=(1, 2))
        return Weights(outer * (inverse.mT.copy() @ inverse), float(log_det))

    def condition(
        self, posterior: ParameterPosterior, people: People, weights: list[Weights] | None = None
    ) -> Conditioned:
        """The best distribution of the people's factors, given that of the parameters.

        The cells give them the precision ``sum_j tau_j M_j (x) E[w_j w_j']``, a Kronecker product
        over visits and factors, and the linear term ``sum_j tau_j M_j E[(y_j - D b_j) w_j']``.
        """
        weights = weights or [self.weigh(k, x, people) for k, x in enumerate(posterior.blocks)]
        (n, visits), n_patterns = people.rows.shape, len(people.first)
        q, rank, design = posterior.n_terms, posterior.rank, self.table.design[people.rows]
        precision = np.zeros((n_patterns, visits**2, rank**2))
        linear = np.zeros((n, visits, rank))
        for k, (block, (matrix, _)) in enumerate(zip(posterior.blocks, weights, strict=True)):
            if not len(own := block.columns[q:] - q) or not self.weights[k][people.first].any():
                continue
            tau, loadings = block.precision[:, None], block.mean[:, q:]
            left = (self.values[k][people.rows] - design @ block.mean[:, :q].T).mT
            flat = matrix.reshape(n_patterns, -1, visits**2).mT
            along = flat @ (tau * block.spread)  # (pattern, pair of visits, axis)
            moments = outer_products(loadings) + block.spread @ outer_products(block.axes[q:].T)
            precision[..., (own[:, None] * rank + own).ravel()] += flat @ (tau * moments)
            along = along.reshape(n_patterns, visits, visits, -1).transpose(0, 3, 1, 2)
            doubt = people.times(along, (design @ block.axes[:q]).mT).mT @ block.axes[q:].T
            linear[..., own] += people.times(matrix, left).mT @ (tau * loadings) - doubt
        precision = precision.reshape(n_patterns, visits, visits, rank, rank).swapaxes(2, 3)
        assert isinstance(posterior.prior, RepeatedScores)
        scores = posterior.prior.condition_people(people.kernels, precision, linear, people.pattern)
        return Conditioned(people, scores, weights, np.concatenate([design, scores.mean], axis=-1))

    def conditioned(
        self, posterior: ParameterPosterior, apart: bool = False
    ) -> Iterator[Conditioned]:
        return (self.condition(posterior, x) for x in self.batches(posterior.rank, apart))

    def sums(self, k: int, block: BlockPosterior, found: Conditioned) -> Sums:
        """A batch's ``sum T' M y`` and ``sum E[T' M T]`` for each feature, which add up."""
        people, (matrix, log_det) = found.people, found.weights[k]
        values, p = self.values[k][people.rows].mT, len(block.mean)
        weighted = people.times(matrix, values)
        cross = np.tensordot(weighted, found.regressors[..., block.columns], ((0, 2), (0, 1)))
        second = matrix.swapaxes(0, 1).reshape(p, -1) @ self._second(block, found)
        counts, squares = (
            self.present[k][people.rows].sum(axis=(0, 1)),
            (weighted * values).sum((0, 2)),
        )
        size = len(block.columns)
        return Sums(
            cross, second.reshape(p, size, size), np.arange(p), counts, squares, -log_det / 2
        )

    def residuals(
        self, k: int, block: BlockPosterior, found: Conditioned, inflation: float = 1
    ) -> Moments:
        """``E[r]`` by person, and ``Cov(r)`` summed over each pattern, for every feature.

        The part of that which comes from the scores alone is multiplied by the `inflation`.
        """
        people, q = found.people, self.table.design.shape[1]
        (n_patterns, visits), t = people.first.shape, found.regressors[..., block.columns]
        moments = inflation * outer_products(block.mean[:, q:])
        moments += block.spread @ outer_products(block.axes[q:].T)
        covariance = self._covariance(block, found).reshape(n_patterns, visits**2, -1)
        along = people.products((t @ block.axes).mT).reshape(n_patterns, -1, visits**2)
        spread = moments @ covariance.mT + block.spread @ along
        mean = (self.values[k][people.rows] - t @ block.mean.T).mT
        return mean, spread.reshape(n_patterns, -1, visits, visits)

    def linear_predictor(
        self, k: int, block: BlockPosterior, found: Conditioned, inflation: float = 1
    ) -> Moments:
        """(row, feature) for a batch of people apart, with the personal residuals in it.

        With ``G = I - K M`` its mean is ``y - G E[r]``, and its covariance
        ``G Cov(r) G' + G K / tau``.
        """
        mean, spread = self.residuals(k, block, found, inflation)
        kernel = personal_covariance(block, found.people)
        gain = np.eye(kernel.shape[-1]) - kernel @ found.weights[k].matrix
        variance = ((gain @ spread + kernel / block.precision[:, None, None]) * gain).sum(axis=-1)
        mean = self.values[k][found.people.rows] - found.people.times(gain, mean).mT
        return mean.reshape(-1, len(block.mean)), variance.mT.reshape(-1, len(block.mean)).clip(0)

    def refresh(
        self, k: int, block: BlockPosterior, found: Conditioned, damping: float
    ) -> Refreshed:
        """Move a block's pseudo-observations, as `Subjects.refresh` does."""
        rows, (mean, variance) = found.people.rows.ravel(), self.linear_predictor(k, block, found)
        w, y = self.weights[k][rows], self.values[k][rows]
        given = self.table.values[k][rows], self.table.offsets[rows, k, None]
        h, each = w * y, self.observations[k]
        new = pseudo_observations(
            each, block, *given, mean, variance, (w, h), damping, self.n_nodes
        )
        self.weights[k][rows], self.values[k][rows] = w, h / np.where(w > 0, w, 1)
        return new

    def settle(self, posterior: ParameterPosterior, tol: float = 1e-4, limit: int = 300) -> bool:
        """As `Subjects.settle`. It watches the linear predictors, since residuals move too."""
        settled = True
        for people in self.batches(posterior.rank) if self.curved else ():
            last, move = np.array(np.inf), np.inf
            for i in range(limit):
                found, damping = (
                    self.condition(posterior, people),
                    constants.DAMPING / (1 + i // 40),
                )
                blocks = posterior.blocks
                eta = np.hstack(
                    [self.refresh(k, blocks[k], found, damping).eta for k in self.curved]
                )
                if (move := np.abs(eta - last).max()) < tol:
                    break
                last = eta
            settled &= bool(move < 1e-2)
        return settled

    def basis(self) -> Basis:
        return Basis.of(self.study, self.visits)

    def _covariance(self, block: BlockPosterior, found: Conditioned) -> Array:
        """(pattern, visit, visit, factor, factor): of a block's factors, summed by pattern."""
        q = self.table.design.shape[1]
        own, sizes = block.columns[q:] - q, found.people.sizes[:, None, None, None, None]
        summed: Array = found.scores.covariance.take(own, 2).take(own, 4).swapaxes(2, 3) * sizes
        return summed

    def _second(self, block: BlockPosterior, found: Conditioned) -> Array:
        """(pattern and pair of visits, pair of regressors): ``sum E[t_v t_w']``."""
        (n_patterns, visits), size = found.people.first.shape, len(block.columns)
        t, q = (
            found.regressors[..., block.columns].reshape(-1, visits * size),
            self.table.design.shape[1],
        )
        second = moments_by_class(t, t, found.people.pattern, n_patterns)
        second = second.reshape(n_patterns, visits, size, visits, size).swapaxes(2, 3).copy()
        second[..., q:, q:] += self._covariance(block, found)
        return second.reshape(-1, size**2)

    def _split(self, rows: Array, rank: int, apart: bool) -> Iterator[People]:
        pattern, visits = np.arange(len(rows)), rows.shape[1]
        if not apart:
            flags = np.packbits(np.hstack(self.present), axis=1)[rows].reshape(len(rows), -1)
            keys = np.hstack(
                [self.elapsed[rows].view("u1"), self.visits.site[rows].view("u1"), flags]
            )
            pattern = np.unique(keys.view(f"V{keys.shape[1]}").ravel(), return_inverse=True)[1]
        size = self.table.design.shape[1] + rank
        cells = visits**2 * (size**2 + sum(x.shape[1] for x in self.values))
        memory.require(
            12 * cells,
            f"A person with {visits:,} rows",
            "Average the rows that lie close in time. If these are groups of people, use site=.",
        )
        memory.require(
            4 * size**2 * sum(x.shape[1] for x in self.values),
            f"A matrix for each feature, over {size} components, sites and other terms,",
            "Keep fewer features, lower max_rank, or merge sites.",
        )
        order, step = np.argsort(pattern, kind="stable"), _BATCH_CELLS // cells + 1
        for start in range(0, pattern.max() + 1, step):
            some = order[slice(*pattern[order].searchsorted([start, start + step]))]
            first = rows[some][np.unique(pattern[some], return_index=True)[1]]
            kernels = self.study.kernels(self.elapsed[first])
            yield People(rows[some], pattern[some] - start, first, kernels)


def personal_covariance(block: BlockPosterior, people: People) -> Array:
    """(pattern, feature, visit, visit): K."""
    n_patterns, visits = people.first.shape
    kernels = people.kernels[:, :-1].reshape(n_patterns, -1, visits**2)
    kernel: Array = (block.residuals.personal @ kernels).reshape(n_patterns, -1, visits, visits)
    return kernel
