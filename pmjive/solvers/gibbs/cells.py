"""The blocks' cells as the sampler sees them: the engine's batches, behind whole arrays.

A cell of another family is a Gaussian pseudo-observation times a *weight*, which is its true
likelihood over that pseudo-observation's. The engine's conditionals are then proposals, and the
weights accept or refuse them. Pseudo-observations are tuned, and afterwards stay as they are.

A censored cell is drawn beyond its limit at the start of each sweep, and then counts as measured
(Chib, 1992). So it is no part of a chain's position.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np

from pmjive.backend.ops import multiply_by_class
from pmjive.components import truncation
from pmjive.engine import batches, pseudo
from pmjive.engine.sums import added
from pmjive.engine.units import Conditional, Units
from pmjive.model import constants
from pmjive.posterior.parameters import ParameterPosterior
from pmjive.solvers.gibbs.draw import BlockDraw, Draw
from pmjive.solvers.gibbs.layout import SamplerLayout
from pmjive.solvers.gibbs.regression import BlockRegression
from pmjive.support.types import Array, Moments

# Tuning follows the moments of about this many recent sweeps: few enough to forget the start.
_MEMORY = 25


class RecentMoments:
    """An exponentially weighted mean and variance, of a linear predictor during tuning."""

    def __init__(self, first: Array) -> None:
        self.mean = first.copy()
        self.variance = np.full(first.shape, constants.FIRST_SD**2)
        self._count = 1

    def add(self, values: Array) -> None:
        self._count += 1
        share = 1 / min((self._count + 1) / 2, _MEMORY)
        step = values - self.mean
        self.mean += share * step
        self.variance = (1 - share) * (self.variance + share * step**2)


class BlockCells:
    def __init__(self, layout: SamplerLayout) -> None:
        self.layout = layout
        size = layout.n_columns + layout.rank
        measured = replace(layout.rows, sides={})
        self.batches: Sequence[Units] = batches.of_subjects(measured, layout.observations, size)
        self._values = list(layout.rows.values)  # with the censored ones as they were last drawn
        self._moments: dict[int, RecentMoments] = {}
        self._terms: dict[int, Moments] = {}

    def draw_censored(
        self, k: int, block: BlockDraw, scores: Array, rng: np.random.Generator
    ) -> None:
        layout = self.layout
        rows = layout.rows
        eta = layout.signal(k, block, scores) + block.personal
        sd = np.sqrt(layout.blocks[k].residuals.site_noise[rows.site, None] / block.precision)
        self._values[k] = truncation.completed(rows.values[k], rows.sides[k], eta, sd, rng)
        self._terms.pop(k, None)
        for units in self.batches:
            weights, linear = units.terms(k)
            np.copyto(linear, self._values[k][units.rows], where=weights > 0)
            units.terms_changed(k)

    def scores(
        self,
        posterior: ParameterPosterior,
        draw: Draw,
        mean: Array | None,
        rng: np.random.Generator,
    ) -> Moments:
        """The scores' conditional mean, and a draw of them less that. `mean` is their prior's."""
        means = np.empty(draw.scores.shape)
        deviations = np.empty(draw.scores.shape)
        for units in self.batches:
            conditional = units.condition(posterior)
            centre = conditional.mean
            deviation = conditional.score_deviations(rng)
            if mean is not None:
                pull = mean[units.rows] @ posterior.prior.precision
                centre = centre + multiply_by_class(
                    pull, conditional.covariance, conditional.pattern
                )
            if self.layout.held_scores.any():
                centre += self._towards(conditional, draw.scores[units.rows] - centre)
                deviation -= self._towards(conditional, deviation)
            means[units.rows] = centre
            deviations[units.rows] = deviation
        return means, deviations

    def regression(self, k: int, posterior: ParameterPosterior, scores: Array) -> BlockRegression:
        sums = (units.given(posterior, scores[units.rows]).block_sums(k) for units in self.batches)
        return BlockRegression.of(reduce(added, sums), self.layout.n_columns)

    def signal_terms(self, k: int, on_terms: Array) -> Moments:
        """w and h of a Gaussian block's cells, for what its coefficients `on_terms` leave.

        Where all features have the same weights, w has one column.
        """
        if k not in self._terms:
            values = self._values[k]
            site_noise = self.layout.blocks[k].residuals.site_noise[self.layout.rows.site, None]
            weights = ~np.isnan(values) / site_noise
            same = (weights == weights[:, :1]).all()
            self._terms[k] = weights[:, :1] if same else weights, np.nan_to_num(values) / site_noise
        weights, linear = self._terms[k]
        if not on_terms.any():
            return weights, linear
        return weights, linear - weights * (self.layout.terms @ on_terms.T)

    def personal_mean(self, k: int, block: BlockDraw, scores: Array) -> Any:
        if not self.layout.has_personal(k):
            return 0.0
        signal = self.layout.signal(k, block, scores)
        of_engine = self.layout.block_posterior(k, block)
        return self._whole(k, lambda units: units.personal_mean(k, of_engine, signal[units.rows]))

    def personal_deviations(self, k: int, block: BlockDraw, rng: np.random.Generator) -> Array:
        of_engine = self.layout.block_posterior(k, block)
        return self._whole(k, lambda units: units.personal_deviations(k, of_engine, rng))

    def following(self, k: int, old: Draw, block: BlockDraw, scores: Array) -> BlockDraw:
        """A new `block` or new `scores`, with personal residuals as far from their mean as before.

        Under the Gaussian terms that distance is independent of both, so a move that is reversible
        with the personal residuals integrated out stays so.
        """
        before = old.blocks[k]
        if not np.ndim(before.personal):
            return block
        deviations = before.personal - self.personal_mean(k, before, old.scores)
        deviations *= np.sqrt(before.precision / block.precision)
        return replace(block, personal=self.personal_mean(k, block, scores) + deviations)

    def log_likelihood(self, k: int, block: BlockDraw, scores: Array) -> Array:
        """(feature): of a block that is not Gaussian."""
        rows = self.layout.rows
        eta = self.layout.signal(k, block, scores) + block.personal + rows.offsets[:, k, None]
        by_cell = self.layout.observations[k].log_density(rows.values[k], eta[None], block.own)[0]
        return np.asarray(np.sum(by_cell, axis=0, where=~np.isnan(rows.values[k])))

    def log_weights(self, k: int, block: BlockDraw, scores: Array) -> Array:
        """(row, feature), up to terms that the linear predictor does not change."""
        eta = self.layout.signal(k, block, scores) + block.personal
        if k not in self.layout.approximated:
            return np.broadcast_to(0.0, eta.shape)
        rows = self.layout.rows
        true = self.layout.observations[k].varying(
            rows.values[k], eta + rows.offsets[:, k, None], block.own
        )
        curvature, linear = self._terms[k]
        return np.asarray(true - (linear - curvature * eta / 2) * eta)

    def tune(self, k: int, block: BlockDraw, scores: Array) -> None:
        """Match a block's pseudo-observations to its recent linear predictors."""
        eta = self.layout.signal(k, block, scores) + block.personal
        if k in self._moments:
            self._moments[k].add(eta)
        moments = self._moments.setdefault(k, RecentMoments(eta))
        of_engine = self.layout.block_posterior(k, block)
        for units in (units for units in self.batches if k in units.approximated):
            pseudo.refresh(
                self.layout.observations[k],
                of_engine,
                units.data.values[k],
                units.data.offsets[:, k, None],
                (moments.mean[units.rows], moments.variance[units.rows]),
                units.terms(k),
                None,
                constants.NODES,
            )
            units.terms_changed(k)
        curvature = self._whole(k, lambda units: units.terms(k)[0])
        self._terms[k] = curvature, self._whole(k, lambda units: units.terms(k)[1])

    def _whole(self, k: int, of_units: Callable[[Units], Any]) -> Array:
        whole = np.empty(self.layout.rows.values[k].shape)
        for units in self.batches:
            whole[units.rows] = of_units(units)
        return whole

    def _towards(self, conditional: Conditional, change: Array) -> Array:
        """The regression of all factors on a `change` in the components that are held."""
        held = self.layout.to_components[self.layout.held_scores]
        with_held = held @ conditional.covariance
        slopes = np.linalg.solve(with_held @ held.T, with_held)
        return multiply_by_class(change @ held.T, slopes, conditional.pattern)
