"""The learnt prior of effects on single features: most are small, and a few may be large.

    D_j ~ (1 - slab) Normal(0, narrow) + slab Normal(0, narrow + wide)

That is a normal part plus a point-normal one, as in the Bayesian sparse linear mixed model (Zhou,
Carbonetto and Stephens, 2013). The data cannot tell a direct effect along the loadings from an
effect on the scores, so this prior decides between them. Its heavy tail keeps a large effect on a
few features out of the components.
"""

from dataclasses import dataclass

import numpy as np
import pymc as pm
from scipy.special import expit, logit

from pmjive.support.types import Array, Tensor


@dataclass(frozen=True, eq=False)
class DirectPrior:
    """One block's, in the solver's units. Its arrays are by term."""

    slab: Array
    narrow: Array
    wide: Array

    def declare(self, name: str, dims: tuple[str, str], scale: Array) -> Tensor:
        """The variable (term, feature), whose unit is `scale`."""
        weights = np.column_stack([1 - self.slab, self.slab])[:, None]
        variances = np.column_stack([self.narrow, self.narrow + self.wide])[:, None]
        widths = np.sqrt(variances) * scale[..., None]
        weights = np.broadcast_to(weights, widths.shape)
        return pm.NormalMixture(name, w=weights, mu=0 * widths, sigma=widths, dims=dims)

    @classmethod
    def start(cls, squares: Array, error: Array) -> "DirectPrior":
        """From estimates with these `squares`, and the variances `error`, both (feature, term)."""
        slab = np.full(squares.shape[1], 1 / (len(squares) + 1))
        return cls(slab, _least(error), squares.max(axis=0) + np.median(error, axis=0))

    def inclusion(self, squares: Array, error: Array) -> Array:
        """(feature, term): the posterior probability of the slab."""
        without = error + self.narrow
        within = without + self.wide
        log_ratio = (squares * (1 / without - 1 / within) - np.log(within / without)) / 2
        return np.asarray(expit(logit(self.slab) + log_ratio))

    def updated(self, squares: Array, error: Array) -> "DirectPrior":
        """A step of the EM for the marginal likelihood, with Fisher scoring for the variances.

        The slab holds at most half of the features, and at least doubles an estimate's variance.
        Otherwise it could take the narrow part's place. It counts one more feature outside it, and
        a tenth of one inside, which keeps its probability from 0.
        """
        inside = self.inclusion(squares, error)
        without = error + self.narrow
        narrow_weights = (1 - inside) / without**2
        wide_weights = inside / (without + self.wide) ** 2
        narrow = np.maximum(_mean(squares - error, narrow_weights), _least(error))
        wide = np.maximum(
            _mean(squares - error, wide_weights) - narrow, np.median(error, 0) + narrow
        )
        slab = np.minimum((inside.sum(axis=0) + 0.1) / (len(inside) + 1.1), 0.5)
        return DirectPrior(slab, narrow, wide)


def _least(error: Array) -> Array:
    """The narrow variance, if one feature had an effect as large as its error and no other any."""
    return np.asarray(np.median(error, axis=0) / len(error))


def _mean(values: Array, weights: Array) -> Array:
    return np.asarray((weights * values).sum(axis=0) / weights.sum(axis=0).clip(1e-300))
