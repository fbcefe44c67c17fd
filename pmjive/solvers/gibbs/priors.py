"""The priors of what the sampler draws, in numbers, given any variables that NUTS has."""

from typing import NamedTuple

from pmjive.model.noise_priors import NormalParameters
from pmjive.model.score_priors import ScorePrior
from pmjive.solvers.gibbs.mixtures import PriorPart
from pmjive.solvers.gibbs.regression import VariancePrior
from pmjive.support.types import Array


class BlockPriors(NamedTuple):
    """Noise and a family's parameters have none here if they are absent, or are NUTS's."""

    parts: tuple[PriorPart, ...]
    noise: VariancePrior | None
    family: NormalParameters | None


class CurrentPriors(NamedTuple):
    blocks: tuple[BlockPriors, ...]
    scores: ScorePrior  # of the factors, about their mean
    score_mean: Array | None  # (row, factor); None for 0
    stock_scores: Array  # (factor): whether it is standard normal, whatever NUTS's variables are
    #: (factor, factor): the precision of each predictor's effects on the scores, if they are drawn.
    effects: Array | None
