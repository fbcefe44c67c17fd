"""Which of the `moves` a model allows, and one round of them."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pmjive.model.level_priors import RepeatedScores
from pmjive.solvers.gibbs import moves
from pmjive.solvers.gibbs.draw import Draw
from pmjive.solvers.gibbs.layout import SamplerLayout
from pmjive.solvers.gibbs.mixtures import NormalPrior, WishartMixture
from pmjive.solvers.gibbs.people import LevelSum
from pmjive.solvers.gibbs.priors import CurrentPriors
from pmjive.solvers.gibbs.turning import Turn
from pmjive.support.types import Array


class MatrixTPart(NamedTuple):
    block: int
    positions: Array
    prior: WishartMixture


class Expansion:
    """The scores are a sum of independent *parts*, which the moves change together.

    Those are the scores about their mean, apart for what lasts in a person if an outcome depends on
    that; and last, any predictors' effects.
    """

    def __init__(self, layout: SamplerLayout, priors: CurrentPriors) -> None:
        self.layout = layout
        #: With people: the prior of their scores, and of the parts that a `Draw` keeps apart.
        self.whole, self.level_sums = _level_sums(layout, priors)
        #: For each block, and then for any outcome: the regressors that it has coefficients on.
        self.columns = list(layout.columns)
        if layout.outcome is not None:
            self.columns.append(np.arange(layout.n_terms + layout.rank))
        self.shears = self._all_shears()
        self.reshaped = self._matrix_t_sets(priors)
        # Reshaping a set does all that its scales, and the shears within it, would.
        factors = [shear.regressor - layout.n_terms for shear in self.shears]
        self.scaled = [c for c in factors if not any(c in each for each in self.reshaped)]
        self.shears = [self._outside_its_set(shear) for shear in self.shears]
        between = self._planes_between_groups()
        #: (factor, factor), above the diagonal: the pairs that turn; and whether any two of those
        #: are of different groups, which needs the blocks' likelihoods.
        self.planes = self._planes_within_groups() | between
        self.turns_between_groups = bool(between.any())

    def lasting(self, scores: Array, effects: Array | None, rng: np.random.Generator) -> Array:
        assert self.whole is not None
        mean = self.layout.score_mean(effects)
        return mean + self.whole.lasting(scores - mean, rng)

    def level_variables(self, draw: Draw, rng: np.random.Generator) -> Array:
        """(variable, factor): draw those of the people's `Basis`, given their sums."""
        pairs = zip(self.level_sums, self._deviations(draw), strict=True)
        return np.asarray(np.sum([prior.variables(total, rng) for prior, total in pairs], axis=0))

    def scores(self, parts: Sequence[moves.Scores]) -> Array:
        """(row, factor): the sum of the `parts`, as they have been moved."""
        summands = [part.moved() for part in parts]
        if len(self.layout.predictors):
            summands[-1] = self.layout.score_mean(summands[-1])
        return np.asarray(np.sum(summands, axis=0))

    def moved(
        self,
        draw: Draw,
        priors: CurrentPriors,
        normal: Sequence[NormalPrior],
        draw_turn: Callable[[Sequence[moves.Scores], Sequence[moves.CoefficientTable]], Turn],
        rng: np.random.Generator,
    ) -> Draw:
        """`normal` has each block's prior given its scales, and then the outcome's.

        `draw_turn` draws the rotation, with a chain's own tuning.
        """
        if not self.shears:
            return draw
        n_terms = self.layout.n_terms
        coefficients = [block.coefficients for block in draw.blocks]
        coefficients += [] if draw.outcome is None else [draw.outcome.coefficients]
        tables = [
            moves.CoefficientTable(table, n_terms, columns[n_terms:] - n_terms, prior)
            for table, columns, prior in zip(coefficients, self.columns, normal, strict=True)
        ]
        parts = self._parts(draw, priors)
        for shear in self.shears:
            moves.apply_shear(shear, parts, tables, rng)
        if self.scaled:
            scales = moves.drawn_scales(self.scaled, parts, tables, rng)
            inverses = [np.diag(1 / scales[table.factors]) for table in tables]
            _transform(parts, tables, np.diag(scales), inverses)
        if self.planes.any():
            turn = draw_turn(parts, tables)
            _transform(parts, tables, turn.of_scores, [rotation.T for rotation in turn.of_tables])
        if self.reshaped:  # last, since it leaves the tables' priors out of date
            change = self._reshaping(parts, priors, tables, rng)
            inverse = np.linalg.inv(change)
            _transform(parts, tables, change, [inverse[table.square] for table in tables])
        blocks = tuple(
            replace(block, coefficients=table.by_regressor.T)
            for block, table in zip(draw.blocks, tables, strict=False)
        )
        outcome = draw.outcome
        if outcome is not None:
            outcome = replace(outcome, coefficients=tables[-1].by_regressor.T)
        effects = None if draw.effects is None else parts[-1].moved()
        lasting = None
        if draw.lasting is not None:
            lasting = parts[0].moved() + self.layout.score_mean(effects)
        return Draw(blocks, self.scores(parts), lasting, outcome, effects)

    def _all_shears(self) -> list[moves.Shear]:
        """No factor moves if that would change a variable that NUTS has."""
        layout = self.layout
        size = layout.n_terms + layout.rank
        free = [block.free for block in layout.blocks]
        if layout.outcome is not None:
            free.append(np.arange(size if layout.outcome.free else 0))
        in_held = np.abs(layout.to_components[layout.held_scores]).max(axis=0, initial=0) > 1e-12
        movable = np.r_[np.zeros(layout.n_terms, dtype=bool), ~(in_held | layout.held_effects)]
        usable = np.ones(size, dtype=bool)
        if layout.people is not None and layout.keeps_lasting:
            usable[: layout.n_terms] = layout.people.is_constant(layout.terms)
            usable[layout.predictors] = True  # their shears move the effects alone
        return moves.shears(self.columns, free, movable, usable)

    def _planes_within_groups(self) -> Array:
        """The pairs of which each has the other among its shear's sources."""
        n_terms = self.layout.n_terms
        takes = np.zeros((n_terms + self.layout.rank,) * 2, dtype=bool)
        for shear in self.shears:
            takes[shear.regressor, shear.sources] = True
        return np.triu(takes & takes.T)[n_terms:, n_terms:]

    def _planes_between_groups(self) -> Array:
        """The pairs with some of their blocks in common, where rows have Gaussian likelihoods."""
        layout = self.layout
        loads = np.zeros((layout.rank, len(layout.blocks)), dtype=bool)
        if layout.people is None and layout.all_conjugate:
            for shear in self.shears:
                loads[shear.regressor - layout.n_terms, [place.table for place in shear.places]] = (
                    True
                )
        return np.triu((loads @ loads.T) & (loads[:, None] != loads).any(axis=-1))

    def _deviations(self, draw: Draw) -> list[Array]:
        """The parts that are by row."""
        mean = self.layout.score_mean(draw.effects)
        if draw.lasting is None:
            return [draw.scores - mean]
        return [draw.lasting - mean, draw.scores - draw.lasting]

    def _parts(self, draw: Draw, priors: CurrentPriors) -> list[moves.Scores]:
        """A shear along a predictor moves the effects, and along another term the first part."""
        layout = self.layout
        of_predictors = np.eye(layout.n_terms)[layout.predictors]
        terms = layout.terms * (1 - of_predictors.sum(axis=0))
        first, *others = self._deviations(draw)
        parts: list[moves.Scores]
        if self.level_sums:
            parts = [moves.PeopleScores(terms, first, self.level_sums[0])]
            parts += [moves.PeopleScores(0 * terms, x, self.level_sums[1]) for x in others]
        else:
            parts = [moves.RowScores(terms, first, priors.score_mean, priors.scores.precision)]
        if draw.effects is not None and priors.effects is not None:
            parts.append(moves.RowScores(of_predictors, draw.effects, None, priors.effects))
        return parts

    def _matrix_t_sets(self, priors: CurrentPriors) -> dict[tuple[int, ...], list[MatrixTPart]]:
        """The sets of standard normal factors with one matrix t prior in each of their blocks."""
        layout = self.layout
        if self.level_sums or layout.outcome is not None or not priors.stock_scores.any():
            return {}
        sets: dict[tuple[int, ...], list[MatrixTPart]] = {}
        for k, block in enumerate(priors.blocks):
            for positions, prior in block.parts:
                if not isinstance(prior, WishartMixture):
                    continue
                for each in [positions] if prior.law.together else positions[:, None]:
                    factors = tuple((layout.columns[k][each] - layout.n_terms).tolist())
                    sets.setdefault(factors, []).append(MatrixTPart(k, each, prior))
        n_blocks = {shear.regressor - layout.n_terms: len(shear.places) for shear in self.shears}
        return {
            factors: parts
            for factors, parts in sets.items()
            if all(priors.stock_scores[c] and n_blocks.get(c) == len(parts) for c in factors)
        }

    def _outside_its_set(self, shear: moves.Shear) -> moves.Shear:
        n_terms = self.layout.n_terms
        own = [c for each in self.reshaped if shear.regressor - n_terms in each for c in each]
        kept = ~np.isin(shear.sources - n_terms, own)
        places = tuple(place._replace(sources=place.sources[kept]) for place in shear.places)
        return moves.Shear(shear.regressor, shear.sources[kept], places)

    def _reshaping(
        self,
        parts: Sequence[moves.Scores],
        priors: CurrentPriors,
        tables: Sequence[moves.CoefficientTable],
        rng: np.random.Generator,
    ) -> Array:
        """(factor, factor): the sets are independent, and each has its own part of this.

        Each predictor's effects act as one more row of scores.
        """
        scores = parts[0].moved()
        if priors.effects is not None:
            scores = np.vstack([scores, parts[-1].moved() * np.sqrt(priors.effects.diagonal())])
        second = scores.T @ scores
        change = np.eye(len(second))
        for factors, members in self.reshaped.items():
            square = np.ix_(factors, factors)
            scatter = second[square]
            for k, positions, prior in members:
                scatter += prior.law.width**2 * tables[k].prior.shared[np.ix_(positions, positions)]
            degrees = len(scores) + sum(each.prior.degrees(len(factors)) for each in members)
            change[square] = moves.drawn_reshaping(scatter, degrees, rng)
        return change


def _transform(
    parts: Sequence[moves.Scores],
    tables: Sequence[moves.CoefficientTable],
    matrix: Array,
    inverses: Sequence[Array],
) -> None:
    for part in parts:
        part.transform(matrix)
    for table, inverse in zip(tables, inverses, strict=True):
        table.transform(inverse)


def _level_sums(
    layout: SamplerLayout, priors: CurrentPriors
) -> tuple[LevelSum | None, list[LevelSum]]:
    if layout.people is None or not layout.rank:
        return None, []
    prior = priors.scores
    assert isinstance(prior, RepeatedScores)
    lasts = np.arange(len(prior.levels)) < len(prior.levels) - 1
    whole = LevelSum(layout.people, prior, np.ones(len(lasts), dtype=bool))
    if not layout.keeps_lasting:
        return whole, [whole]
    return whole, [LevelSum(layout.people, prior, chosen) for chosen in (lasts, ~lasts)]
