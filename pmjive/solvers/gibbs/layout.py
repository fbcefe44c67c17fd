"""What stays the same throughout sampling: the data, and where each coefficient stands."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pmjive.data.preprocessing.row_data import RowData
from pmjive.model.level_priors import Residuals
from pmjive.model.observation import Observation
from pmjive.model.outcome_terms import OutcomeTerms
from pmjive.model.score_priors import ScorePrior
from pmjive.posterior.parameters import BlockPosterior, ParameterPosterior, SiteEffects
from pmjive.solvers.gibbs.draw import BlockDraw, Draw
from pmjive.solvers.gibbs.people import People
from pmjive.support.types import Array


class BlockLayout(NamedTuple):
    factors: Array  # those that load on it
    #: The positions of the coefficients that are drawn. The others are NUTS's, or are always 0.
    free: Array
    residuals: Residuals
    sites: SiteEffects | None  # with their prior
    custom: bool  # whether its likelihood is the user's


class OutcomeLayout(NamedTuple):
    terms: OutcomeTerms
    values: Array  # (row, column), NaN where it is not known
    features: list[Array]  # each block's preprocessed values
    of_person: bool
    free: bool  # whether its own variables are drawn


@dataclass(frozen=True, eq=False)
class SamplerLayout:
    rows: RowData  # without the values of blocks whose likelihood is the user's
    observations: list[Observation]
    n_sites: int
    blocks: tuple[BlockLayout, ...]
    #: (factor, component): the sampler's factors are this matrix times the components' scores.
    to_factors: Array
    held_scores: Array  # (component): whether its scores are NUTS's
    outcome: OutcomeLayout | None
    predictors: Array  # their positions among the terms
    held_effects: bool  # whether their effects on the scores are NUTS's

    @property
    def rank(self) -> int:
        return len(self.to_factors)

    @property
    def n_columns(self) -> int:
        return int(self.rows.design.shape[1])

    @property
    def n_terms(self) -> int:
        return self.n_columns + self.n_sites

    @cached_property
    def terms(self) -> Array:
        """(row, term)."""
        return self.rows.with_site_columns(self.n_sites)

    @cached_property
    def to_components(self) -> Array:
        return np.linalg.inv(self.to_factors)

    @cached_property
    def columns(self) -> list[Array]:
        """For each block, its regressors' positions among the terms and all factors."""
        return [np.r_[: self.n_terms, self.n_terms + block.factors] for block in self.blocks]

    @cached_property
    def people(self) -> People | None:
        rows = self.rows
        return (
            None if rows.visits is None or rows.study is None else People(rows.study, rows.visits)
        )

    @cached_property
    def approximated(self) -> list[int]:
        """The blocks that have pseudo-observations."""
        pairs = enumerate(zip(self.observations, self.blocks, strict=True))
        return [k for k, (cells, block) in pairs if not cells.gaussian and not block.custom]

    @property
    def keeps_lasting(self) -> bool:
        """Whether a `Draw` has the part of the scores that lasts in a person."""
        return self.outcome is not None and self.outcome.of_person and self.rank > 0

    def is_conjugate(self, k: int) -> bool:
        """Whether the engine's conditionals of a block are exact, and need no correction.

        Censored values are drawn given the personal residuals, which then cannot be integrated out.
        """
        needs_personal = k in self.rows.sides and self.has_personal(k)
        return k not in self.approximated and self.outcome is None and not needs_personal

    @cached_property
    def all_conjugate(self) -> bool:
        return all(map(self.is_conjugate, range(len(self.blocks))))

    def has_personal(self, k: int) -> bool:
        return bool(self.blocks[k].residuals.personal.size) and not self.blocks[k].custom

    def keeps_personal(self, k: int) -> bool:
        """Whether a `Draw` has a block's personal residuals, and does not integrate them out."""
        return self.has_personal(k) and not self.is_conjugate(k)

    def score_mean(self, effects: Array | None) -> Array:
        """(row, factor): what the predictors' `effects` give."""
        if effects is None:
            return np.zeros((len(self.rows), self.rank))
        return np.asarray(self.terms[:, self.predictors] @ effects)

    def signal(self, k: int, block: BlockDraw, scores: Array) -> Array:
        """(row, feature): the linear predictor, without offsets and personal residuals."""
        regressors = np.hstack([self.terms, scores[:, self.blocks[k].factors]])
        return np.asarray(regressors @ block.coefficients.T)

    def block_posterior(self, k: int, block: BlockDraw) -> BlockPosterior:
        """As the engine takes it. The arrays may have a first dimension of draws."""
        layout = self.blocks[k]
        mean = block.coefficients
        sites = layout.sites
        if sites is not None:
            of_sites = slice(self.n_columns, self.n_terms)
            sites = replace(sites, mean=mean[..., of_sites])
            mean = np.delete(mean, of_sites, axis=-1)
        template = self._templates[k]
        return replace(template, mean=mean, precision=block.precision, own=block.own, sites=sites)

    def posterior(self, draw: Draw, prior: ScorePrior) -> ParameterPosterior:
        blocks = tuple(self.block_posterior(k, block) for k, block in enumerate(draw.blocks))
        if draw.effects is not None:
            slopes = np.zeros((self.n_columns, self.rank))
            slopes[self.predictors] = draw.effects
            prior = replace(prior, slopes=slopes)
        return ParameterPosterior(blocks, self.n_columns, prior)

    @cached_property
    def _templates(self) -> list[BlockPosterior]:
        templates = []
        for block, observation in zip(self.blocks, self.observations, strict=True):
            columns = np.r_[: self.n_columns, self.n_columns + block.factors]
            mean = np.zeros((len(observation.unit), len(columns)))
            point = BlockPosterior.at(columns, mean, np.ones(len(mean)))
            templates.append(replace(point, residuals=block.residuals))
        return templates
