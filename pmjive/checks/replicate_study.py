"""Replicated data for a study with people or sites, with the same visits at the same sites."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pmjive.checks.replicate import Latent, Replicator
from pmjive.estimates.state import State
from pmjive.model.level_priors import Basis, RepeatedScores
from pmjive.posterior.panel import personal_covariance
from pmjive.posterior.parameters import BlockPosterior, ParameterPosterior
from pmjive.support.types import Array


def replicator_of(state: State, refit: bool) -> Replicator:
    return (Replicator if state.preprocessing.study is None else StudyReplicator).of(state, refit)


@dataclass(frozen=True, eq=False)
class StudyReplicator(Replicator):
    subjects: Any  # a Panel

    @cached_property
    def _basis(self) -> Basis:
        basis: Basis = self.subjects.basis()
        return basis

    def _from_prior(self, drawn: ParameterPosterior, rng: np.random.Generator) -> Latent:
        assert isinstance(drawn.prior, RepeatedScores)
        scores = drawn.prior.over(self._basis).draw(len(self.design), rng)
        etas = self._at(drawn, scores).etas
        return Latent(
            scores,
            [eta + self._personal(x, rng) for eta, x in zip(etas, drawn.blocks, strict=True)],
        )

    def _given_data(
        self, subjects: Any, drawn: ParameterPosterior, rng: np.random.Generator
    ) -> Latent:
        """The scores, and then the personal residuals u by Matheron's rule.

        That is ``u + K M (y - T c - u - e)``, for u and the noise e drawn from their priors.
        """
        panel, scores = subjects, np.zeros((len(self.design), drawn.rank))
        batches = list(panel.conditioned(drawn))
        for people, (mean, covariance, *_), *_ in batches:
            size = mean[0].size
            values, vectors = np.linalg.eigh(covariance.reshape(len(covariance), size, size))
            root = (vectors * np.sqrt(values.clip(0))[:, None])[people.pattern]
            scores[people.rows] = mean + (root @ rng.standard_normal((len(mean), size, 1))).reshape(
                mean.shape
            )
        etas = self._at(drawn, scores).etas
        for k, block in enumerate(drawn.blocks):
            etas[k] += self._personal(block, rng)
            sd = self._noise_sd(block) / np.sqrt(
                np.where(panel.weights[k] > 0, panel.weights[k], 1)
            )
            left = panel.values[k] + panel.table.offsets[:, k, None] - etas[k]
            left -= sd * rng.standard_normal(left.shape)
            for people, _, weights, _ in batches:
                gain = personal_covariance(block, people) @ weights[k].matrix
                etas[k][people.rows] += people.times(gain, left[people.rows].mT).mT
        return Latent(scores, etas)

    def _noise_sd(self, block: BlockPosterior) -> Array:
        scales = block.residuals.site_noise[self.subjects.visits.site, None]
        sd: Array = np.sqrt(scales * block.noise_variance)
        return sd

    def _personal(self, block: BlockPosterior, rng: np.random.Generator) -> Array:
        white = rng.standard_normal((len(self._basis.level), len(block.mean)))
        drawn: Array = self._basis.combine(white * block.residuals.sd(self._basis))
        return drawn * np.sqrt(block.noise_variance)
