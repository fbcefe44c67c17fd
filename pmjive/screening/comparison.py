"""The evidence that some blocks of one row were measured on the subject of another.

The row has the variates u, and all else that is known of a subject predicts them as x, with the
variance r. The evidence for row j and subject i is the logarithm of the likelihood ratio

    t(u_j | x_i, r_i) / t(u_j | 0, 1)

for multivariate Student's t, so that a row that is merely extreme or noisy fits nobody well. All
pairs cost one product of matrices, whose inner size is the number of variates.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pmjive.screening.variates import Variates
from pmjive.support.types import Array

# The degrees of freedom of the t. From 4 to 30, real data give much the same matches.
_DEGREES = 10
# The correlations that two samples of one subject may have, from none to that of a copy.
_REPEATABILITIES = (0.0, 0.7, 0.95, 0.999)
# With canonical correlations below this, blocks share nothing but rounding.
_UNRELATED = 1e-3


@dataclass(frozen=True, eq=False)
class Comparison:
    variates: Variates

    def evidence(self, rows: Array, subjects: Array | slice) -> Array:
        """(row, subject)."""
        observed = self.variates.observed[rows]
        seen = 1.0 - np.isnan(observed)
        u = np.nan_to_num(observed + self.variates.shift[rows])
        distance = np.hstack([u**2, u, seen]) @ self._terms[subjects].T
        from_nobody = np.nansum(observed**2, axis=1, keepdims=True)
        distance += _DEGREES
        evidence = np.log(distance / (from_nobody + _DEGREES), out=distance)
        evidence *= -(seen.sum(axis=1, keepdims=True) + _DEGREES) / 2
        evidence -= seen @ self._log_variance[subjects].T / 2
        return np.asarray(evidence)

    def as_duplicates(self, rows: Array, subjects: Array) -> Array:
        """(row, one of its `subjects`): what it adds to the evidence if the row resembles that
        subject's own. A second sample's errors of prediction correlate with the first one's."""
        observed, expected, variance, shift = self.variates
        sd = np.sqrt(variance[subjects])
        first = (observed - expected)[subjects] / sd
        second = ((observed + shift)[rows, None] - (expected + shift)[subjects]) / sd
        second += 0 * first
        n_variates = np.isfinite(second).sum(axis=-1)
        logs = []
        for rho in _REPEATABILITIES:
            distance = np.nansum(np.square(second - rho * first), axis=-1) / (1 - rho**2)
            log_density = -(n_variates + _DEGREES) * np.log(distance + _DEGREES) / 2
            logs.append(log_density - n_variates * np.log(1 - rho**2) / 2)
        return np.asarray(special.logsumexp(logs, axis=0) - np.log(len(logs)) - logs[0])

    def disagreement(self) -> Array:
        """(row): minus its own normal log likelihood ratio, standardised; NaN if there is none."""
        observed, expected, variance, _ = self.variates
        excess = ((observed - expected) ** 2 / variance - observed**2).sum(axis=1) / 2
        spread = np.sqrt((1 - variance).clip(0).sum(axis=1))
        return np.asarray(excess / np.where(spread > _UNRELATED, spread, np.nan))

    @cached_property
    def _terms(self) -> Array:
        """The squared distance is ``(u² - 2 u x + x²) / r``, summed over the row's variates."""
        x = self.variates.expected + self.variates.shift
        return np.asarray(np.hstack([x**0, -2 * x, x**2]) / np.tile(self.variates.variance, 3))

    @cached_property
    def _log_variance(self) -> Array:
        return np.asarray(np.log(self.variates.variance))
