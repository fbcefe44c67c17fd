"""What draws of the latent model hold besides the loadings, the noise and the means."""

from dataclasses import dataclass

from pmjive.model.outcomes import Likelihood
from pmjive.model.score_priors import ScorePrior
from pmjive.support.types import Array


@dataclass(frozen=True, eq=False)
class OutcomeDraws:
    """The outcome's regression, in the terms of `OutcomePosterior`."""

    coefficients: Array  # (draw, term and component, column): gamma, then beta
    features: Array  # (draw, feature, column): theta
    likelihoods: tuple[Likelihood, ...]  # with each draw's own parameters


@dataclass(frozen=True, eq=False)
class Draws:
    """All chains end to end, aligned as the loadings are."""

    #: (draw, feature, term): on the design's standardised terms, on the preprocessed scale.
    coefficients: Array
    own: tuple[Array, ...]  # by block, (draw, feature, parameter): a family's, unconstrained
    prior: ScorePrior  # of the scores as they were sampled
    rotation: Array  # (draw, component, component): from those to the aligned scores
    outcome: OutcomeDraws | None = None
