"""The state of a chain, in the solver's units.

A feature's *coefficients* are those on the design's terms, sites included, and then its loadings on
the block's factors.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from pmjive.model.outcomes import Likelihood
from pmjive.support.types import Array


class HorseshoeScales(NamedTuple):
    overall: Array  # (component)
    local: Array  # (feature, component)


@dataclass(frozen=True, eq=False)
class BlockDraw:
    coefficients: Array  # (feature, regressor)
    precision: Array  # (feature): of a Gaussian block's noise, or else 1
    own: Array  # (feature, parameter): another family's, unconstrained
    #: (row, feature): the residuals' personal part, or 0 where it is absent or integrated out.
    personal: Any = 0.0
    scales: dict[str, HorseshoeScales] = field(default_factory=dict)  # by the loadings' name

    def with_features(self, accepted: Array, other: "BlockDraw") -> "BlockDraw":
        """With the `other`'s values for the features that are `accepted`."""
        personal = self.personal
        if np.ndim(personal):
            personal = np.where(accepted, other.personal, personal)
        return replace(
            self,
            coefficients=np.where(accepted[:, None], other.coefficients, self.coefficients),
            precision=np.where(accepted, other.precision, self.precision),
            own=np.where(accepted[:, None], other.own, self.own),
            personal=personal,
        )


@dataclass(frozen=True, eq=False)
class OutcomeDraw:
    coefficients: Array  # (column, term and factor)
    features: Array  # (column, feature): on the residuals, in units of their spread
    likelihood: Likelihood


@dataclass(frozen=True, eq=False)
class Draw:
    blocks: tuple[BlockDraw, ...]
    scores: Array  # (row, factor)
    #: The part of the scores that lasts in a person, if an outcome depends on that.
    lasting: Array | None = None
    outcome: OutcomeDraw | None = None
    effects: Array | None = None  # (predictor's term, factor): on the scores

    def with_block(self, k: int, block: BlockDraw) -> "Draw":
        return replace(self, blocks=(*self.blocks[:k], block, *self.blocks[k + 1 :]))

    def with_rows(self, accepted: Array, other: "Draw") -> "Draw":
        """With the `other`'s latent variables in the rows that are `accepted`."""

        def chosen(new: Any, old: Any) -> Any:
            return np.where(accepted[:, None], new, old) if np.ndim(old) else old

        blocks = tuple(
            replace(old, personal=chosen(new.personal, old.personal))
            for new, old in zip(other.blocks, self.blocks, strict=True)
        )
        scores = chosen(other.scores, self.scores)
        return replace(
            self, blocks=blocks, scores=scores, lasting=chosen(other.lasting, self.lasting)
        )

    def without_residuals(self) -> "Draw":
        """What a posterior keeps."""
        blocks = tuple(replace(block, personal=0.0) for block in self.blocks)
        return replace(self, blocks=blocks, lasting=None)
