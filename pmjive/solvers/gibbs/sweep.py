"""One iteration of the sampler. Each update leaves the PyMC model's posterior as it is.

Gaussian blocks without an outcome are conjugate throughout. Otherwise the same normal conditionals
make proposals, which the true likelihood accepts unit by unit, or feature by feature.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from pmjive.backend.ops import whiten
from pmjive.model.noise_priors import NormalParameters
from pmjive.solvers.gibbs import mixtures
from pmjive.solvers.gibbs.cells import BlockCells
from pmjive.solvers.gibbs.draw import BlockDraw, Draw
from pmjive.solvers.gibbs.expansion import Expansion
from pmjive.solvers.gibbs.layout import SamplerLayout
from pmjive.solvers.gibbs.metropolis import StepSizes, accepted, rotated
from pmjive.solvers.gibbs.mixtures import NormalPrior, SparseMixture
from pmjive.solvers.gibbs.moves import CoefficientTable, Scores
from pmjive.solvers.gibbs.outcome import OutcomeUpdates
from pmjive.solvers.gibbs.priors import BlockPriors, CurrentPriors
from pmjive.solvers.gibbs.regression import BlockRegression, VariancePrior
from pmjive.solvers.gibbs.turning import Turn, Turning, signal_density
from pmjive.support.types import Array


class Sweep:
    """Holds one chain's tuning, and nothing of its position."""

    def __init__(self, layout: SamplerLayout, expansion: Expansion) -> None:
        self.layout = layout
        self.expansion = expansion
        self.turning = Turning(expansion.planes)
        self.cells = BlockCells(layout)
        self.outcome = None if layout.outcome is None else OutcomeUpdates(layout, layout.outcome)
        self.unit = np.unique(layout.rows.person, return_inverse=True)[1]  # (row)
        self.n_units = int(self.unit.max()) + 1
        self.tuning = True
        self._started = False
        self._steps: dict[tuple[object, ...], StepSizes] = {}

    def __call__(self, draw: Draw, priors: CurrentPriors, rng: np.random.Generator) -> Draw:
        if self.tuning or not self._started:
            for k in self.layout.approximated:
                self.cells.tune(k, draw.blocks[k], draw.scores)
        self._started = True
        for k in self.layout.rows.sides:
            self.cells.draw_censored(k, draw.blocks[k], draw.scores, rng)
        draw = self._scores(draw, priors, rng)
        if priors.effects is not None:
            draw = self._effects(draw, priors, rng)
        # A regression's sums depend on the scores alone, and so serve all of a block's updates.
        posterior = self.layout.posterior(draw, priors.scores)
        normal = []
        for k, of_block in enumerate(priors.blocks):
            regression = self.cells.regression(k, posterior, draw.scores)
            draw, prior = self._scales(k, draw, regression, of_block, rng)
            draw = self._coefficients(k, draw, regression, prior, rng)
            if of_block.noise is not None:
                draw = self._noise(k, draw, regression, of_block.noise, rng)
            if of_block.family is not None:
                draw = self._family_parameters(k, draw, of_block.family, rng)
                if self.layout.observations[k].levels:
                    draw = self._stretch(k, draw, prior, of_block.family, rng)
            if self.layout.keeps_personal(k):
                draw = self._personal_residuals(k, draw, rng)
            normal.append(prior)
        if self.outcome is not None:
            normal.append(self.outcome.prior)
            if self.outcome.outcome.free:
                draw = replace(draw, outcome=self.outcome.updated(draw, self.tuning, rng))
        return self.expansion.moved(draw, priors, normal, partial(self._turn, draw, rng), rng)

    def _turn(
        self,
        draw: Draw,
        rng: np.random.Generator,
        parts: Sequence[Scores],
        tables: Sequence[CoefficientTable],
    ) -> Turn:
        signals = []
        if self.expansion.turns_between_groups:
            scores = self.expansion.scores(parts)
            for k, table in enumerate(tables):
                on_terms, loadings = np.split(table.by_regressor.T, [self.layout.n_terms], axis=1)
                terms = self.cells.signal_terms(k, on_terms)
                signals.append(signal_density(*terms, scores, loadings, draw.blocks[k].precision))
        return self.turning.drawn(parts, tables, signals, self.tuning, rng)

    def _scores(self, draw: Draw, priors: CurrentPriors, rng: np.random.Generator) -> Draw:
        layout = self.layout
        if layout.held_scores.all():
            return draw
        posterior = layout.posterior(draw, priors.scores)
        mean, deviation = self.cells.scores(posterior, draw, priors.score_mean, rng)
        if layout.all_conjugate:
            return replace(draw, scores=mean + deviation)

        steps = self._step_sizes(("scores",), self.n_units, np.pi)
        scores = rotated(draw.scores, mean, deviation, steps.drawn(rng)[self.unit, None])
        blocks = [self.cells.following(k, draw, x, scores) for k, x in enumerate(draw.blocks)]
        lasting = (
            None if draw.lasting is None else self.expansion.lasting(scores, draw.effects, rng)
        )
        proposal = replace(draw, blocks=tuple(blocks), scores=scores, lasting=lasting)
        log_ratio = self._log_weights(proposal) - self._log_weights(draw)
        moves = accepted(np.bincount(self.unit, log_ratio), rng)
        self._tune(steps, moves)
        return draw.with_rows(moves[self.unit], proposal)

    def _effects(self, draw: Draw, priors: CurrentPriors, rng: np.random.Generator) -> Draw:
        """The predictors' effects on the scores are a Bayesian regression of the scores on them.

        With S the scores' precision over all rows and U the predictors, their precision is
        ``U' S U`` plus their prior's, and that times their mean is ``U' S z``. An outcome that
        depends on the lasting part of the scores keeps that part as it is.
        """
        layout = self.layout
        assert priors.effects is not None
        columns = layout.terms[:, layout.predictors]
        scores = draw.scores if draw.lasting is None else draw.lasting
        if self.expansion.level_sums:
            expanded = np.kron(columns, np.eye(layout.rank))
            weighted = self.expansion.level_sums[0].precision @ expanded
            precision = expanded.T @ weighted
            linear = scores.ravel() @ weighted
        else:
            precision = np.kron(columns.T @ columns, priors.scores.precision)
            linear = (columns.T @ scores @ priors.scores.precision).ravel()
        root = whiten(precision + np.kron(np.eye(columns.shape[1]), priors.effects))
        effects = (root @ linear + rng.standard_normal(len(linear))) @ root
        return replace(draw, effects=effects.reshape(columns.shape[1], layout.rank))

    def _scales(
        self,
        k: int,
        draw: Draw,
        regression: BlockRegression,
        priors: BlockPriors,
        rng: np.random.Generator,
    ) -> tuple[Draw, NormalPrior]:
        """Draw the scales of a block's priors, and return the normal prior that they leave."""
        block = draw.blocks[k]
        coefficients = block.coefficients.copy()
        scales = dict(block.scales)
        for positions, mixture in priors.parts if self.layout.is_conjugate(k) else ():
            if not isinstance(mixture, SparseMixture):
                continue
            for c, position in enumerate(positions):
                linear, curvature = regression.of_column(coefficients, position, block.precision)
                precision = curvature + 1 / mixture.column(c, linear, curvature, scales, rng)
                noise = np.sqrt(precision) * rng.standard_normal(len(precision))
                coefficients[:, position] = (linear + noise) / precision
        prior = mixtures.of_block(priors.parts, coefficients, scales, rng)
        return draw.with_block(k, replace(block, coefficients=coefficients, scales=scales)), prior

    def _coefficients(
        self,
        k: int,
        draw: Draw,
        regression: BlockRegression,
        prior: NormalPrior,
        rng: np.random.Generator,
    ) -> Draw:
        block = draw.blocks[k]
        free = self.layout.blocks[k].free
        if not len(free):
            return draw
        coefficients = block.coefficients.copy()
        mean, deviation = regression.conditional(coefficients, free, block.precision, prior, rng)
        if self.layout.is_conjugate(k):
            coefficients[:, free] = mean + deviation
            return draw.with_block(k, replace(block, coefficients=coefficients))

        steps = self._step_sizes(("coefficients", k), len(coefficients), np.pi)
        angles = steps.drawn(rng)[:, None]
        coefficients[:, free] = rotated(coefficients[:, free], mean, deviation, angles)
        proposal = replace(block, coefficients=coefficients)
        proposal = self.cells.following(k, draw, proposal, draw.scores)
        log_ratio = self._weights_ratio(k, proposal, draw).sum(axis=0)
        draw, moves = self._with_features(k, draw, proposal, accepted(log_ratio, rng), False, rng)
        self._tune(steps, moves)
        return draw

    def _noise(
        self,
        k: int,
        draw: Draw,
        regression: BlockRegression,
        prior: VariancePrior,
        rng: np.random.Generator,
    ) -> Draw:
        block = draw.blocks[k]
        precision = regression.drawn_precision(block.coefficients, block.precision, prior, rng)
        proposal = replace(block, precision=precision)
        if not self.layout.keeps_personal(k):  # nothing else then depends on the noise
            return draw.with_block(k, proposal)
        proposal = self.cells.following(k, draw, proposal, draw.scores)
        every = np.ones(len(precision), dtype=bool)
        return self._with_features(k, draw, proposal, every, prior.isotropic, rng)[0]

    def _family_parameters(
        self, k: int, draw: Draw, prior: NormalParameters, rng: np.random.Generator
    ) -> Draw:
        """A random walk in each one in turn, under the family's true likelihood."""
        current = self.cells.log_likelihood(k, draw.blocks[k], draw.scores)
        for c, shared in enumerate(self.layout.observations[k].shared):
            block = draw.blocks[k]
            number = 1 if shared else len(block.own)
            steps = self._step_sizes(("family", k, c), number, 1.0)
            own = block.own.copy()
            own[:, c] += steps.drawn(rng) * rng.standard_normal(number)
            proposal = replace(block, own=own)
            proposed = self.cells.log_likelihood(k, proposal, draw.scores)
            log_ratio = (proposed - current).reshape(number, -1).sum(axis=1)
            log_ratio += (prior.log_density(own) - prior.log_density(block.own))[:number]
            moves = np.broadcast_to(accepted(log_ratio, rng), len(own))
            draw, moves = self._with_features(k, draw, proposal, moves, shared, rng)
            current = np.where(moves, proposed, current)
            self._tune(steps, moves[:number])
        return draw

    def _stretch(
        self,
        k: int,
        draw: Draw,
        of_coefficients: NormalPrior,
        of_gaps: NormalParameters,
        rng: np.random.Generator,
    ) -> Draw:
        """Multiply an ordinal feature's coefficients and cutpoints by one number.

        Each pins the other down, where a feature follows the scores closely.
        """
        block = draw.blocks[k]
        free = self.layout.blocks[k].free
        steps = self._step_sizes(("stretch", k), len(block.own), 0.3)
        log_scale = steps.drawn(rng) * rng.standard_normal(len(block.own))
        coefficients = block.coefficients.copy()
        coefficients[:, free] *= np.exp(log_scale)[:, None]
        proposal = replace(block, coefficients=coefficients, own=block.own + log_scale[:, None])

        def log_density(at: BlockDraw) -> Array:
            log_prior = of_coefficients.log_density(at.coefficients) + of_gaps.log_density(at.own)
            return np.asarray(self.cells.log_likelihood(k, at, draw.scores) + log_prior)

        log_ratio = log_density(proposal) - log_density(block) + len(free) * log_scale
        draw, moves = self._with_features(k, draw, proposal, accepted(log_ratio, rng), False, rng)
        self._tune(steps, moves)
        return draw

    def _personal_residuals(self, k: int, draw: Draw, rng: np.random.Generator) -> Draw:
        """The cells accept them by person and feature, and then any outcome by person."""
        block = draw.blocks[k]
        mean = self.cells.personal_mean(k, block, draw.scores)
        deviations = self.cells.personal_deviations(k, block, rng)
        steps = self._step_sizes(("personal", k), (self.n_units, mean.shape[1]), np.pi)
        personal = rotated(block.personal, mean, deviations, steps.drawn(rng)[self.unit])
        log_ratio = np.zeros((self.n_units, mean.shape[1]))
        np.add.at(
            log_ratio, self.unit, self._weights_ratio(k, replace(block, personal=personal), draw)
        )
        moves = accepted(log_ratio, rng)
        personal = np.where(moves[self.unit], personal, block.personal)
        proposal = draw.with_block(k, replace(block, personal=personal))
        if self.outcome is not None:
            by_row = self.outcome.log_likelihood(proposal) - self.outcome.log_likelihood(draw)
            by_unit = accepted(np.bincount(self.unit, by_row), rng)
            proposal = draw.with_rows(by_unit[self.unit], proposal)
            moves &= by_unit[:, None]
        self._tune(steps, moves)
        return proposal

    def _with_features(
        self,
        k: int,
        draw: Draw,
        proposal: BlockDraw,
        moves: Array,
        together: bool,
        rng: np.random.Generator,
    ) -> tuple[Draw, Array]:
        """Take the `proposal` for the features that it `moves`, if any outcome accepts that too."""
        block = draw.blocks[k]
        if self.outcome is not None:
            proposal = block.with_features(moves, proposal)
            moves = moves & self.outcome.screened(k, draw, proposal, together, rng)
        return draw.with_block(k, block.with_features(moves, proposal)), moves

    def _log_weights(self, draw: Draw) -> Array:
        """(row): all that the Gaussian terms leave out."""
        total = np.zeros(len(draw.scores))
        for k in self.layout.approximated:
            total += self.cells.log_weights(k, draw.blocks[k], draw.scores).sum(axis=1)
        return total if self.outcome is None else total + self.outcome.log_likelihood(draw)

    def _weights_ratio(self, k: int, proposal: BlockDraw, draw: Draw) -> Array:
        """(row, feature), as a logarithm."""
        new = self.cells.log_weights(k, proposal, draw.scores)
        return np.asarray(new - self.cells.log_weights(k, draw.blocks[k], draw.scores))

    def _step_sizes(
        self, key: tuple[object, ...], shape: int | tuple[int, ...], start: float
    ) -> StepSizes:
        if key not in self._steps:
            self._steps[key] = StepSizes(shape, start)
        return self._steps[key]

    def _tune(self, steps: StepSizes, moves: Array) -> None:
        if self.tuning:
            steps.tune(moves)
