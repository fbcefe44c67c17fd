"""The kernel for people, with all of a person's visits at once.

A cell's term is ``-tau w (y - eta)**2 / 2``, with ``y = h / w``, up to a constant. A feature's
personal residuals, with the covariance ``K / tau``, are integrated out. Over a person's visits that
leaves generalised least squares,

    -tau r' M r / 2 - log|I + W K| / 2,      r = y - T c - a,      M = inv(inv(W) + K)

for the regressors T, the coefficients c and the sites' effects a. The factors of all visits then
have the precision ``L = sum_j tau_j M_j (x) E[w_j w_j']`` from the cells, a Kronecker product over
visits and factors. With the prior's covariance S and ``X = inv(I + L S)``, their covariance is
``S X``, which needs no inverse of S.

A batch's people have one number of visits, and its rows run person by person. People who are alike
in their times, sites and missing cells form a *pattern*, and share their matrices. The cost is
cubic in a person's visits.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pmjive.backend import stacks
from pmjive.backend.ops import moments_by_class, multiply_by_class, outer_products, sums_by_class
from pmjive.data.preprocessing.row_data import RowData
from pmjive.engine.sums import BlockSums, MeanSums, ResidualSums, SitePairs, SiteSums
from pmjive.engine.units import Conditional, Latents, Units
from pmjive.model.level_priors import Residuals
from pmjive.model.observation import Observation
from pmjive.model.score_priors import Schedules, ScoreSums
from pmjive.posterior.parameters import BlockPosterior, ParameterPosterior
from pmjive.support.types import Array, Moments

#: Stacks of this many numbers stay in the processor's cache.
STACK_CELLS = 2**18


class Weighted(NamedTuple):
    """One block's generalised least squares, for as long as its variances and terms stay."""

    residuals: Residuals
    matrix: Array  # (pattern, visit, visit, feature): M
    log_det: Array  # (pattern): log|I + W K|, summed over the features
    response: Array  # (person, visit, feature): y
    times_response: Array  # M y


class PeopleUnits(Units):
    def __init__(
        self,
        data: RowData,
        rows: Array,
        observations: Sequence[Observation],
        pattern: Array,
        schedules: Schedules,
    ) -> None:
        """`pattern` is by person, and sorted."""
        super().__init__(data, rows, observations)
        self.pattern = pattern
        self.schedules = schedules
        self.n_visits = schedules.elapsed.shape[1]
        self.first = np.unique(pattern, return_index=True)[1]  # one person of each pattern
        self.sizes = np.bincount(pattern).astype(float)
        self.design = self.by_person(data.design)
        self.site = self.by_person(data.site)
        self.observed = [~np.isnan(values) for values in data.values]
        self._terms = []
        for k, observed in enumerate(self.observed):
            known = observed & observations[k].gaussian  # pseudo-observations start with no weight
            self._terms.append((known.astype(float), np.where(known, data.values[k], 0.0)))
        self._weighted: dict[int, Weighted] = {}

    @property
    def works_by_cell(self) -> bool:
        return True

    def by_person(self, by_row: Array) -> Array:
        return by_row.reshape(len(self.pattern), self.n_visits, *by_row.shape[1:])

    def by_row(self, by_person: Array) -> Array:
        return by_person.reshape(len(self.data), *by_person.shape[2:])

    def terms(self, k: int) -> tuple[Array, Array]:
        return self._terms[k]

    def terms_changed(self, k: int) -> None:
        self._weighted.pop(k, None)

    def weighted(self, k: int, block: BlockPosterior) -> Weighted:
        if k not in self._weighted or self._weighted[k].residuals is not block.residuals:
            self._weighted[k] = self._weigh(k, block)
        return self._weighted[k]

    def personal_covariance(self, block: BlockPosterior, patterns: Array | slice) -> Array:
        """(pattern, visit, visit, feature): K."""
        kernels = np.moveaxis(self.schedules.kernels[patterns, :-1], 1, -1)
        return np.tensordot(kernels, block.residuals.personal, (-1, -1))

    def fixed_part(self, block: BlockPosterior) -> Array:
        return self.by_person(block.fixed_part(self.data.design, self.data.site))

    def condition(self, posterior: ParameterPosterior) -> "PeopleConditional":
        n_people = len(self.pattern)
        size = self.n_visits * posterior.rank
        evidence, linear = self._evidence(posterior)
        prior_mean = posterior.prior.mean(self.data.design).reshape(n_people, size)
        prior = posterior.prior.over_visits(self.schedules).reshape(evidence.shape)
        gradient = linear - multiply_by_class(prior_mean, evidence, self.pattern)
        to_invert = evidence @ prior + np.eye(size)
        inverse = np.linalg.inv(to_invert)
        alpha = multiply_by_class(gradient, inverse.mT, self.pattern)
        deviation = multiply_by_class(alpha, prior, self.pattern)
        explained = np.vecdot(prior_mean, linear + gradient) + np.vecdot(deviation, gradient)
        return PeopleConditional(
            units=self,
            posterior=posterior,
            mean=(prior_mean + deviation).reshape(len(self.data), posterior.rank),
            joint_covariance=prior @ inverse,
            evidence=evidence,
            inverse=inverse,
            log_det=np.linalg.slogdet(to_invert)[1],
            alpha=alpha,
            deviation=deviation,
            explained=explained,
        )

    def draw(self, posterior: ParameterPosterior, rng: np.random.Generator) -> Latents:
        size = self.n_visits * posterior.rank
        prior = posterior.prior.over_visits(self.schedules).reshape(len(self.sizes), size, size)
        scores = posterior.prior.mean(self.data.design) + self.draw_scores(prior, rng)
        personal = [self.by_row(self.draw_personal(block, rng)) for block in posterior.blocks]
        return Latents(scores, personal)

    def given(self, posterior: ParameterPosterior, scores: Array) -> "PeopleConditional":
        size = self.n_visits * posterior.rank
        nothing = np.zeros((len(self.sizes), size, size))
        return PeopleConditional(self, posterior, scores, nothing, *[np.empty(0)] * 6)

    def personal_mean(self, k: int, block: BlockPosterior, signal: Array) -> Array:
        return self.smoothed(k, block, self.weighted(k, block).response - self.by_person(signal))

    def personal_deviations(self, k: int, block: BlockPosterior, rng: np.random.Generator) -> Array:
        """By Matheron's rule, ``u - K M (u + e)``, for u and the noise e from their priors."""
        weights = self.by_person(self._terms[k][0])
        site_noise = block.residuals.site_noise[self.site, None]
        noise_sd = np.sqrt(site_noise / (np.where(weights > 0, weights, 1) * block.precision))
        from_prior = self.draw_personal(block, rng)
        noise = noise_sd * rng.standard_normal(from_prior.shape)
        return self.by_row(from_prior) - self.smoothed(k, block, from_prior + noise)

    def smoothed(self, k: int, block: BlockPosterior, residuals: Array) -> Array:
        """(row, feature): ``K M r``, the personal part of `residuals` that are by person."""
        weighted = stacks.times(self.weighted(k, block).matrix, residuals, self.pattern)
        personal = self.personal_covariance(block, slice(None))
        return self.by_row(stacks.times(personal, weighted, self.pattern))

    def draw_scores(self, covariance: Array, rng: np.random.Generator) -> Array:
        """(row, factor), with the mean 0 and this covariance of all visits by pattern."""
        standard = rng.standard_normal((len(self.pattern), covariance.shape[-1]))
        scores = multiply_by_class(standard, _root(covariance).mT, self.pattern)
        return scores.reshape(len(self.data), covariance.shape[-1] // self.n_visits)

    def draw_personal(self, block: BlockPosterior, rng: np.random.Generator) -> Array:
        """(person, visit, feature): the personal residuals, from their prior."""
        shape = len(self.pattern), self.n_visits, len(block.mean)
        personal = np.zeros(shape)
        for level, variance in enumerate(block.residuals.personal.T):
            root = self._kernel_roots[self.pattern, level]
            personal += root @ rng.standard_normal(shape) * np.sqrt(variance / block.precision)
        return personal

    @cached_property
    def _kernel_roots(self) -> Array:
        return _root(self.schedules.kernels[:, :-1])

    def _weigh(self, k: int, block: BlockPosterior) -> Weighted:
        """``M = R inv(I + R K R) R``, for R the root of W, which may be singular."""
        weights, linear = map(self.by_person, self._terms[k])
        site_noise = block.residuals.site_noise[self.site[self.first], None]
        root = np.sqrt(weights[self.first] / site_noise)
        outer = root[:, :, None] * root[:, None]
        to_invert = self.personal_covariance(block, slice(None))
        to_invert *= outer
        np.einsum("pvvj->pvj", to_invert)[...] += 1
        matrix, log_det = stacks.inverted(to_invert)
        matrix *= outer
        response = linear / np.where(weights > 0, weights, 1)
        times_response = stacks.times(matrix, response, self.pattern)
        return Weighted(block.residuals, matrix, log_det.sum(axis=1), response, times_response)

    def _evidence(self, posterior: ParameterPosterior) -> tuple[Array, Array]:
        """L by pattern, and by person ``sum_j tau_j M_j E[(y_j - D b_j - a_j) w_j']``."""
        q = posterior.n_terms
        rank = posterior.rank
        pairs = (len(self.sizes), self.n_visits, self.n_visits)
        precision = np.zeros((np.prod(pairs), rank * rank))
        linear = np.zeros((len(self.data), rank))
        for k, block in enumerate(posterior.blocks):
            factors = posterior.factors_of(k)
            if not len(factors) or not self._terms[k][0].any():
                continue
            weighted = self.weighted(k, block)
            tau = block.precision[:, None]
            by_feature = weighted.matrix.reshape(-1, len(tau))
            moments = by_feature @ (tau * _loading_moments(block, q))
            precision[:, (factors[:, None] * rank + factors).ravel()] += moments
            fitted = stacks.times(weighted.matrix, self.fixed_part(block), self.pattern)
            gradient = self.by_row(weighted.times_response - fitted) @ (tau * block.mean[:, q:])
            # The loadings covary with the coefficients of the design.
            spread = (by_feature @ (tau * block.spread)).reshape(*pairs, block.axes.shape[1])
            along = stacks.times(spread, block.along_axes(self.design, self.site), self.pattern)
            linear[:, factors] += gradient - self.by_row(along) @ block.axes[q:].T
        size = self.n_visits * rank
        precision = precision.reshape(*pairs, rank, rank).swapaxes(2, 3)
        return precision.reshape(pairs[0], size, size), linear.reshape(len(self.pattern), size)


@dataclass(eq=False)
class PeopleConditional(Conditional):
    units: PeopleUnits
    posterior: ParameterPosterior
    mean: Array
    #: By pattern, over all visits and factors: S X, L, X and log|I + L S|.
    joint_covariance: Array
    evidence: Array
    inverse: Array
    log_det: Array
    #: By person: ``inv(S) (E[f] - m)``, ``E[f] - m``, and twice the log integrand at the mean.
    alpha: Array
    deviation: Array
    explained: Array

    def __post_init__(self) -> None:
        units = self.units
        rank = self.posterior.rank
        self.by_visits = (len(units.sizes), units.n_visits, rank, units.n_visits, rank)
        own_visit = np.einsum("pvavb->pvab", self.joint_covariance.reshape(self.by_visits))
        self.covariance = own_visit.reshape(len(units.sizes) * units.n_visits, rank, rank)
        self.pattern = (units.pattern[:, None] * units.n_visits + np.arange(units.n_visits)).ravel()
        self.regressors = units.by_person(np.hstack([units.data.design, self.mean]))

    def linear_predictor(self, k: int, inflation: float = 1.0) -> Moments:
        """With ``G = I - K M``, the mean is ``y - G E[r]``, and the covariance is
        ``G Cov(r) G' + G K / tau``. It has the personal residuals in it.
        """
        units = self.units
        block = self.posterior.blocks[k]
        weighted = units.weighted(k, block)
        residuals = self._residuals(k)
        along = block.along_axes(self.regressors[..., block.columns], units.site)
        mean = np.empty(residuals.shape)
        variance = np.empty(residuals.shape)
        step = STACK_CELLS // weighted.matrix[0].size + 1
        for start in range(0, len(residuals), step):
            people = slice(start, start + step)
            patterns = units.pattern[people]
            personal = units.personal_covariance(block, patterns)
            gain = -stacks.product(personal, weighted.matrix[patterns])
            np.einsum("pvvj->pvj", gain)[...] += 1
            outer = along[people, :, None] * along[people, None]
            spread = self._residual_covariance(k, patterns, outer, 1.0, inflation)
            total = stacks.product(gain, spread) + personal / block.precision
            variance[people] = np.einsum("pvwj,pvwj->pvj", total, gain)
            mean[people] = weighted.response[people] - stacks.times(
                gain, residuals[people], patterns
            )
        return units.by_row(mean), units.by_row(variance).clip(0)

    def personal_residuals(self, k: int) -> Array:
        return self.units.smoothed(k, self.posterior.blocks[k], self._residuals(k))

    def latent_means(self) -> Array:
        return np.hstack([self.mean, *map(self.personal_residuals, self.units.approximated)])

    def log_integral(self) -> Array:
        units = self.units
        total = (self.explained - self.log_det[units.pattern]) / 2
        for k, block in enumerate(self.posterior.blocks):
            if not units.terms(k)[0].any():
                continue
            weighted = units.weighted(k, block)
            left = weighted.response - units.fixed_part(block)
            squares = (left * stacks.times(weighted.matrix, left, units.pattern)).sum(axis=1)
            total += (self._weighted_squares(k) - squares) @ block.precision / 2
            total -= weighted.log_det[units.pattern] / 2
        return np.repeat(total / units.n_visits, units.n_visits)

    def score_deviations(self, rng: np.random.Generator) -> Array:
        return self.units.draw_scores(self.joint_covariance, rng)

    def draw(self, rng: np.random.Generator) -> Latents:
        """The scores, and then the personal residuals given them."""
        units = self.units
        scores = self.mean + self.score_deviations(rng)
        personal = []
        for k, block in enumerate(self.posterior.blocks):
            loadings = block.mean[:, self.posterior.n_terms :]
            signal = scores[:, self.posterior.factors_of(k)] @ loadings.T
            signal += block.fixed_part(units.data.design, units.data.site)
            mean = units.personal_mean(k, block, signal)
            personal.append(mean + units.personal_deviations(k, block, rng))
        return Latents(scores, personal)

    def score_sums(self) -> ScoreSums:
        """``KL = (tr X - V R + log|I + L S| + alpha' (E[f] - m)) / 2``, for V visits, R factors."""
        units = self.units
        by_pattern = np.einsum("pcc->p", self.inverse) - self.alpha.shape[1] + self.log_det
        divergence = (units.sizes @ by_pattern + np.vdot(self.alpha, self.deviation)) / 2
        prior = self.posterior.prior
        if not prior.is_learning:
            return ScoreSums(float(divergence))
        outer = moments_by_class(self.alpha, self.alpha, units.pattern, len(units.sizes))
        marginal = self.inverse @ self.evidence  # the precision of the data, seen from the scores
        of_visits = prior.sums_over_visits(
            units.schedules,
            units.sizes,
            outer.reshape(self.by_visits),
            marginal.reshape(self.by_visits),
        )
        return ScoreSums(float(divergence), None, of_visits)

    def mean_sums(self, columns: Array, contrasts: Array) -> MeanSums:
        """``M = X L``."""
        units = self.units
        alpha = self.alpha.reshape(len(units.pattern), *self.by_visits[1:3])
        marginal = (self.inverse @ self.evidence).reshape(self.by_visits).swapaxes(2, 3)
        of_columns = self._regressor_moments(units.by_person(columns))
        over_visits = (0, 1, 2), (0, 1, 2)
        observed = []
        expected = []
        for weights in np.moveaxis(units.by_person(contrasts), 2, 0):
            size = np.sqrt(np.square(weights[..., :1]).mean(axis=1, keepdims=True))
            weights = weights / size.clip(1e-300)
            along = (weights.mT @ alpha).reshape(len(alpha), -1)
            observed.append(along.T @ along)
            by_pair = np.tensordot(self._regressor_moments(weights), marginal, over_visits)
            expected.append(by_pair.swapaxes(1, 2).reshape(observed[-1].shape))
        return MeanSums(
            gradient=columns.T @ units.by_row(alpha),
            information=np.tensordot(of_columns, marginal, over_visits),
            observed=np.array(observed),
            expected=np.array(expected),
        )

    def block_sums(self, k: int) -> BlockSums:
        """``sum T' M y`` and ``sum E[T' M T]``. Each feature is a class of its own."""
        units = self.units
        q = self.posterior.n_terms
        block = self.posterior.blocks[k]
        weighted = units.weighted(k, block)
        regressors = self.regressors[..., block.columns]
        n_features, size = block.mean.shape
        cross = units.by_row(weighted.times_response).T @ units.by_row(regressors)

        moments = self._regressor_moments(regressors)
        covariance = self._block_covariance(k, slice(None))
        moments[..., q:, q:] += covariance * units.sizes[:, None, None, None, None]
        second = weighted.matrix.reshape(-1, n_features).T @ moments.reshape(-1, size * size)
        second = second.reshape(n_features, size, size)
        # What the rows say of a loading depends on how its factor varies; this is the average.
        diagonal = np.einsum("jaa->ja", second)
        information = diagonal[:, q:].mean(axis=1) if size > q else diagonal.mean(axis=1)

        observed = units.observed[k]
        squares = np.einsum("nvj,nvj->j", weighted.times_response, weighted.response)
        log_site_noise = np.log(block.residuals.site_noise)[units.data.site]
        constant = -(units.sizes @ weighted.log_det + log_site_noise @ observed.sum(axis=1)) / 2
        if not units.observations[k].gaussian:  # its terms are ``h eta - w eta**2 / 2`` alone
            constant += (self._weighted_squares(k).sum() - squares.sum()) / 2
        sites = None if block.sites is None else self._site_sums(k, regressors)
        classes = np.arange(n_features)
        counts = observed.sum(axis=0)
        return BlockSums(cross, second, classes, information, counts, squares, constant, sites)

    def residual_sums(self, k: int) -> ResidualSums:
        """With ``D_l = rho_l K_l``, the gradient is ``tr(D_l (M S M - M)) / 2`` and the information
        ``tr(M D_l M D_m) / 2``. For the noise precision, ``M D = I``.
        """
        units = self.units
        block = self.posterior.blocks[k]
        matrix = units.weighted(k, block).matrix
        rho = block.residuals.personal
        n_features, n_levels = rho.shape
        n_patterns = len(units.sizes)
        sizes = units.sizes[:, None, None, None]

        along = block.along_axes(self.regressors[..., block.columns], units.site)
        outer = stacks.outer_sums(along, units.pattern, n_patterns)
        squares = self._residual_covariance(k, slice(None), outer, sizes)
        squares += stacks.outer_sums(self._residuals(k), units.pattern, n_patterns)
        squares *= block.precision
        half = stacks.product(matrix, squares)
        sandwich = stacks.product(half, matrix)

        kernels = units.schedules.kernels[:, :-1].swapaxes(0, 1)
        observed = np.tensordot(kernels, sandwich, 3).T
        expected = np.tensordot(kernels * units.sizes[:, None, None], matrix, 3).T
        gradient = np.column_stack([rho * (observed - expected), np.einsum("pvvj->j", half)]) / 2

        wide = matrix.reshape(n_patterns, units.n_visits, -1)
        products = (kernels * np.sqrt(units.sizes)[:, None, None]) @ wide
        products = products.reshape(n_levels, *matrix.shape)
        information = np.zeros((n_features, n_levels + 1, n_levels + 1))
        for a, b in zip(*np.triu_indices(n_levels), strict=True):
            traces = np.einsum("pvwj,pwvj->j", products[a], products[b])
            information[:, a, b] = information[:, b, a] = rho[:, a] * rho[:, b] * traces / 2
        information[:, -1, :-1] = information[:, :-1, -1] = rho * expected / 2
        information[:, -1, -1] = units.observed[k].sum(axis=0) / 2
        gradient[:, -1] -= information[:, -1, -1]

        site = units.site[units.first].ravel()
        n_sites = len(block.residuals.site_noise)
        diagonal = np.einsum("pvvj->pv", matrix) * units.sizes[:, None]
        site_squares = np.bincount(site, np.einsum("pvvj->pv", sandwich).ravel(), n_sites)
        site_degrees = np.bincount(site, diagonal.ravel(), n_sites)
        has_noise = units.observations[k].gaussian  # which alone has a scale for each site
        return ResidualSums(
            gradient, information, site_squares * has_noise, site_degrees * has_noise
        )

    def _residuals(self, k: int) -> Array:
        """(person, visit, feature): ``E[r]``."""
        units = self.units
        block = self.posterior.blocks[k]
        loadings = block.mean[:, self.posterior.n_terms :]
        signal = units.by_person(self.mean[:, self.posterior.factors_of(k)] @ loadings.T)
        return np.asarray(units.weighted(k, block).response - units.fixed_part(block) - signal)

    def _weighted_squares(self, k: int) -> Array:
        """(person, feature): ``y' W y``."""
        units = self.units
        block = self.posterior.blocks[k]
        linear = units.by_person(units.terms(k)[1])
        linear = linear / block.residuals.site_noise[units.site, None]
        return np.asarray(np.einsum("nvj,nvj->nj", linear, units.weighted(k, block).response))

    def _block_covariance(self, k: int, patterns: Array | slice) -> Array:
        """(pattern, visit, visit, factor, factor): of a block's factors."""
        factors = self.posterior.factors_of(k)
        covariance = self.joint_covariance.reshape(self.by_visits)[patterns].swapaxes(2, 3)
        return np.asarray(covariance[..., factors[:, None], factors])

    def _regressor_moments(self, regressors: Array) -> Array:
        """(pattern, visit, visit, regressor, regressor): ``sum E[t_v] E[t_w]'`` over its people."""
        units = self.units
        n_people, n_visits, size = regressors.shape
        if n_people == len(units.sizes):
            return np.asarray(np.einsum("nva,nwb->nvwab", regressors, regressors, order="C"))
        flat = regressors.reshape(n_people, -1)
        moments = moments_by_class(flat, flat, units.pattern, len(units.sizes))
        return moments.reshape(-1, n_visits, size, n_visits, size).swapaxes(2, 3).copy()

    def _residual_covariance(
        self,
        k: int,
        patterns: Array | slice,
        outer: Array,
        sizes: Array | float,
        inflation: float = 1.0,
    ) -> Array:
        """``Cov(r)`` as a stack, summed over the `sizes` people of each of the `patterns`.

        `outer` has their outer products of `BlockPosterior.along_axes`.
        """
        block = self.posterior.blocks[k]
        moments = _loading_moments(block, self.posterior.n_terms, inflation)
        of_factors = self._block_covariance(k, patterns)
        of_factors = of_factors.reshape(*of_factors.shape[:3], moments.shape[1]) * sizes
        weights = np.concatenate([of_factors, outer], axis=-1)
        covariance = np.tensordot(weights, np.hstack([moments, block.spread]), (-1, -1))
        if block.sites is not None:
            site = self.units.site[self.units.first][patterns]
            same_site = (site[:, :, None] == site[:, None])[..., None]
            covariance += same_site * sizes * block.sites.variance.T[site][:, None]
        return covariance

    def _site_sums(self, k: int, regressors: Array) -> SiteSums:
        units = self.units
        block = self.posterior.blocks[k]
        weighted = units.weighted(k, block)
        n_features = len(block.mean)
        n_sites = len(block.residuals.site_noise)
        cross = sums_by_class(units.by_row(weighted.times_response), units.data.site, n_sites)

        site = units.site[units.first]
        summed = sums_by_class(
            regressors.reshape(len(regressors), -1), units.pattern, len(units.sizes)
        )
        by_visit = weighted.matrix.mT @ summed.reshape(len(site), 1, *regressors.shape[1:])
        mixed = sums_by_class(by_visit.reshape(site.size, -1), site.ravel(), n_sites)
        mixed = mixed.reshape(n_sites, n_features, -1).swapaxes(0, 1)

        keys, pair = np.unique(site[:, :, None] * n_sites + site[:, None], return_inverse=True)
        entries = (weighted.matrix * units.sizes[:, None, None, None]).reshape(-1, n_features)
        by_pair = sums_by_class(entries, pair.ravel(), len(keys)).T
        first, second = np.divmod(keys, n_sites)
        apart = first != second
        diagonal = np.zeros((n_features, n_sites))
        diagonal[:, first[~apart]] = by_pair[:, ~apart]
        pairs = SitePairs(first[apart], second[apart], by_pair[:, apart])
        return SiteSums(cross.T, mixed, diagonal, pairs)


def _loading_moments(block: BlockPosterior, n_terms: int, inflation: float = 1.0) -> Array:
    """(feature, pair of factors): ``E[w w']``, with the means' part `inflation`-fold."""
    of_means = outer_products(block.mean[:, n_terms:])
    return inflation * of_means + block.spread @ outer_products(block.axes[n_terms:].T)


def _root(covariances: Array) -> Array:
    """Matrices R with ``R R'`` for these covariances, which may be singular."""
    with suppress(np.linalg.LinAlgError):
        return np.linalg.cholesky(covariances)
    values, vectors = np.linalg.eigh(covariances)
    return np.asarray(vectors * np.sqrt(values.clip(0))[..., None, :])
