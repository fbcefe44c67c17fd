"""The learnt prior of effects on single features: most are small, and a few may be large.

    D_j ~ (1 - slab) Normal(0, narrow) + slab Normal(0, narrow + wide)

That is a normal part plus a point-normal one, as in the Bayesian sparse linear mixed model (Zhou,
Carbonetto and Stephens, 2013). The data cannot tell a direct effect along the loadings from an
effect on the scores, so this prior decides between them. Its heavy tail keeps a large effect on a
few features out of the components.
"""

from dataclasses import dataclass, replace

import numpy as np
import pymc as pm
from scipy.special import expit, logit

from pmjive.model import constants
from pmjive.support.types import Array, Tensor

# Beside one more feature outside the slab, this much of one counts as inside it. So a block keeps a
# chance of about a tenth of having a large effect, however many features it has.
_INSIDE = 0.1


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
        return cls(slab, least_variance(error), squares.max(axis=0) + np.median(error, axis=0))

    def inclusion(self, squares: Array, error: Array) -> Array:
        """(feature, term): the posterior probability of the slab."""
        without = error + self.narrow
        within = without + self.wide
        log_ratio = (squares * (1 / without - 1 / within) - np.log(within / without)) / 2
        return np.asarray(expit(logit(self.slab) + log_ratio))

    def updated(self, squares: Array, error: Array) -> "DirectPrior":
        """A step of the EM for the marginal likelihood, with Fisher scoring for the variances.

        The slab holds at most half of the features, and at least doubles an estimate's variance.
        Otherwise it could take the narrow part's place.
        """
        inside = self.inclusion(squares, error)
        without = error + self.narrow
        narrow_weights = (1 - inside) / without**2
        wide_weights = inside / (without + self.wide) ** 2
        narrow = np.maximum(_mean(squares - error, narrow_weights), least_variance(error))
        wide = np.maximum(
            _mean(squares - error, wide_weights) - narrow, np.median(error, 0) + narrow
        )
        slab = np.minimum((inside.sum(axis=0) + _INSIDE) / (len(inside) + 1 + _INSIDE), 0.5)
        return DirectPrior(slab, narrow, wide)

    def if_worth_it(self, squares: Array, error: Array) -> "DirectPrior":
        """With the slab, and then the narrow variance, at its least unless it gains `WORTH`.

        Among few features, either is often well above 0 by chance. That would widen the intervals
        of effects on the scores, and make their tests too strict.
        """
        prior = self
        fewest = _INSIDE / (len(squares) + 1 + _INSIDE)
        for name, least in (("slab", fewest), ("narrow", least_variance(error))):
            simpler = replace(prior, **{name: np.minimum(getattr(prior, name), least)})
            gain = prior._log_likelihood(squares, error) - simpler._log_likelihood(squares, error)
            chosen = np.where(gain > constants.WORTH, getattr(prior, name), getattr(simpler, name))
            prior = replace(prior, **{name: chosen})
        return prior

    def _log_likelihood(self, squares: Array, error: Array) -> Array:
        """(term), up to a constant."""
        without = error + self.narrow
        within = without + self.wide
        outside = np.log1p(-self.slab) - (squares / without + np.log(without)) / 2
        inside = np.log(self.slab) - (squares / within + np.log(within)) / 2
        return np.asarray(np.logaddexp(outside, inside).sum(axis=0))


def least_variance(error: Array) -> Array:
    """The narrow variance, if one feature had an effect as large as its error and no other any."""
    return np.asarray(np.median(error, axis=0) / len(error))


def _mean(values: Array, weights: Array) -> Array:
    return np.asarray((weights * values).sum(axis=0) / weights.sum(axis=0).clip(1e-300))
