"""What any solver knows of the predictors' effects, by term and by component."""

from dataclasses import dataclass, replace

import numpy as np

from pmjive.support.types import Array


@dataclass(frozen=True, eq=False)
class Effects:
    """For standardised terms. Only the blocks of a covariance that lie within a group are used."""

    estimate: Array  # (term, component)
    covariance: Array  # (term, component, component)
    #: The same if a group's own effects are 0, so that its loadings' errors add nothing.
    null_covariance: Array
    degrees: Array  # (component): of freedom, of those covariances; infinite for draws
    on_features: Array  # (term, feature): the total effects, on the preprocessed scale
    feature_variance: Array  # (term, feature)
    term_covariance: Array  # (term, term): of the predictors, over the rows
    error_correlation: Array  # (term, term): of the estimates, averaged over the components

    @property
    def explained(self) -> Array:
        """(component): the predictors' share of its variance, of which they leave 1.

        The estimates' own errors would add to it, and so are taken out.
        """
        squares = np.einsum("sc,st,tc->c", self.estimate, self.term_covariance, self.estimate)
        own_variance = 1 / np.linalg.pinv(self.term_covariance, hermitian=True).diagonal().clip(
            1e-300
        )
        by_chance = own_variance @ np.einsum("tcc->tc", self.null_covariance)
        variance = np.maximum(squares - by_chance, 0)
        return np.asarray(variance / (variance + 1))

    def rotated(self, matrix: Array) -> "Effects":
        """With the components times a `matrix` that is orthogonal within each group."""
        return replace(
            self,
            estimate=self.estimate @ matrix,
            covariance=matrix.T @ self.covariance @ matrix,
            null_covariance=matrix.T @ self.null_covariance @ matrix,
        )
