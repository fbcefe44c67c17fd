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
    def __init__(self, layout: SamplerLayout, priors: CurrentPriors) -> None:
        self.layout = layout
        #: With people: the prior of their scores, and of the parts that a `Draw` keeps apart.
        self.whole: LevelSum | None = None
        self.level_sums: list[LevelSum] = []
        if layout.people is not None and layout.rank:
            prior = priors.scores
            assert isinstance(prior, RepeatedScores)
            lasts = np.arange(len(prior.levels)) < len(prior.levels) - 1
            self.whole = LevelSum(layout.people, prior, np.ones(len(lasts), dtype=bool))
            self.level_sums = [self.whole]
            if layout.keeps_lasting:
                self.level_sums = [LevelSum(layout.people, prior, x) for x in (lasts, ~lasts)]
        self.columns = list(layout.columns)
        free = [block.free for block in layout.blocks]
        size = layout.n_terms + layout.rank
        if layout.outcome is not None:
            self.columns.append(np.arange(size))
            free.append(np.arange(size if layout.outcome.free else 0))
        changes_held = (
            np.abs(layout.to_components[layout.held_scores]).max(axis=0, initial=0) > 1e-12
        )
        movable = np.r_[np.zeros(layout.n_terms, dtype=bool), ~changes_held]
        usable = np.ones(size, dtype=bool)
        if layout.people is not None and layout.keeps_lasting:
            usable[: layout.n_terms] = layout.people.is_constant(layout.terms)
        self.shears = moves.shears(self.columns, free, movable, usable)
        self.reshaped = self._matrix_t_sets(priors)
        # Reshaping a set does all that its scales, and the shears within it, would.
        factors = [shear.regressor - layout.n_terms for shear in self.shears]
        self.scaled = [c for c in factors if not any(c in each for each in self.reshaped)]
        self.shears = [self._outside_its_set(shear) for shear in self.shears]
        #: (factor, factor), above the diagonal: the pairs that turn; and whether any two of those
        #: are of different groups, which needs the blocks' likelihoods.
        self.planes = self._planes_within_groups()
        between = self._planes_between_groups()
        self.turns_between_groups = bool(between.any())
        self.planes |= between

    def lasting(self, scores: Array, rng: np.random.Generator) -> Array:
        assert self.whole is not None
        return self.whole.lasting(scores, rng)

    def level_variables(self, draw: Draw, rng: np.random.Generator) -> Array:
        """(variable, factor): draw those of the people's `Basis`, given their sums."""
        sums = [draw.scores] if draw.lasting is None else [draw.lasting, draw.scores - draw.lasting]
        pairs = zip(self.level_sums, sums, strict=True)
        return np.asarray(np.sum([prior.variables(total, rng) for prior, total in pairs], axis=0))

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
            _transform(parts, tables, np.diag(scales), np.diag(1 / scales))
        if self.planes.any():
            turn = draw_turn(parts, tables)
            for part in parts:
                part.transform(turn.of_scores)
            for table, rotation in zip(tables, turn.of_tables, strict=True):
                table.transform(rotation.T)
        if self.reshaped:  # last, since it leaves the tables' priors out of date
            change = self._reshaping(parts[0].moved(), tables, rng)
            _transform(parts, tables, change, np.linalg.inv(change))
        summands = [part.moved() for part in parts]
        scores = np.sum(summands, axis=0)
        blocks = tuple(
            replace(block, coefficients=table.by_regressor.T)
            for block, table in zip(draw.blocks, tables, strict=False)
        )
        outcome = draw.outcome
        if outcome is not None:
            outcome = replace(outcome, coefficients=tables[-1].by_regressor.T)
        return Draw(blocks, scores, None if draw.lasting is None else summands[0], outcome)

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
        if layout.people is None and all(map(layout.is_conjugate, range(len(layout.blocks)))):
            for shear in self.shears:
                loads[shear.regressor - layout.n_terms, [place.table for place in shear.places]] = (
                    True
                )
        return np.triu((loads @ loads.T) & (loads[:, None] != loads).any(axis=-1))

    def _parts(self, draw: Draw, priors: CurrentPriors) -> list[moves.Scores]:
        terms = self.layout.terms
        if not self.level_sums:
            return [moves.RowScores(terms, draw.scores, priors.score_mean, priors.scores.precision)]
        if draw.lasting is None:
            return [moves.PeopleScores(terms, draw.scores, self.level_sums[0])]
        return [
            moves.PeopleScores(terms, draw.lasting, self.level_sums[0]),
            moves.PeopleScores(0 * terms, draw.scores - draw.lasting, self.level_sums[1]),
        ]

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
        self, scores: Array, tables: Sequence[moves.CoefficientTable], rng: np.random.Generator
    ) -> Array:
        """(factor, factor): the sets are independent, and each has its own part of this."""
        second = scores.T @ scores
        change = np.eye(len(second))
        for factors, parts in self.reshaped.items():
            square = np.ix_(factors, factors)
            scatter = second[square]
            for k, positions, prior in parts:
                scatter += prior.law.width**2 * tables[k].prior.shared[np.ix_(positions, positions)]
            degrees = len(scores) + sum(part.prior.degrees(len(factors)) for part in parts)
            change[square] = moves.drawn_reshaping(scatter, degrees, rng)
        return change


def _transform(
    parts: Sequence[moves.Scores],
    tables: Sequence[moves.CoefficientTable],
    matrix: Array,
    inverse: Array,
) -> None:
    for part in parts:
        part.transform(matrix)
    for table in tables:
        table.transform(inverse[table.square])
