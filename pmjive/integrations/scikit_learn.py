"""ProJIVE scores as a step of a scikit-learn pipeline."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from pmjive._typing import Array, BlockName
from pmjive.messages import listing, quote
from pmjive.model import ProJIVE


class ProJIVETransformer(TransformerMixin, BaseEstimator):
    """Turn the columns of one table, split into blocks, into ProJIVE scores. NaN is missing.

    Parameters
    ----------
    blocks : dict
        Each block's columns: a list of names, a list of positions, or a slice of positions.
    joint_rank, individual_ranks, partial_ranks, noise, scale
        As for `ProJIVE`.
    method : {"em", "map"}
        As for `ProJIVE.fit`. The default is the faster, since a pipeline is fitted many times.
    random_state : int, optional

    Attributes
    ----------
    fit_ : Fit
    """

    def __init__(
        self,
        blocks: Mapping[BlockName, Any],
        *,
        joint_rank: int = 1,
        individual_ranks: Any = 1,
        partial_ranks: Mapping[Any, int] | None = None,
        noise: Any = "isotropic",
        scale: bool = False,
        method: str = "em",
        random_state: int | None = None,
    ) -> None:
        self.blocks = blocks
        self.joint_rank = joint_rank
        self.individual_ranks = individual_ranks
        self.partial_ranks = partial_ranks
        self.noise = noise
        self.scale = scale
        self.method = method
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> "ProJIVETransformer":
        """Fit the model to `X`, of shape (subject, column). `y` is not used."""
        blocks = {name: x.dropna(how="all") for name, x in self._split(X, reset=True).items()}
        model = ProJIVE(
            blocks,
            joint_rank=self.joint_rank,
            individual_ranks=self.individual_ranks,
            partial_ranks=self.partial_ranks,
            noise=self.noise,
            scale=self.scale,
        )
        self.fit_ = model.fit(self.method, random_seed=self.random_state, progressbar=False)
        return self

    def transform(self, X: Any) -> Array:
        """The conditional mean of the scores, shape (subject, component)."""
        check_is_fitted(self)
        return self.fit_.transform(self._split(X))["estimate"].values

    def score(self, X: Any, y: Any = None) -> float:
        """The subjects' mean log-likelihood, by which a grid search can choose ranks."""
        check_is_fitted(self)
        return float(self.fit_.subject_log_likelihood(self._split(X)).mean())

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The components' labels."""
        check_is_fitted(self)
        return np.array(self.fit_.variance_explained["component"].values, dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _split(self, X: Any, reset: bool = False) -> dict[BlockName, pd.DataFrame]:
        if not isinstance(self.blocks, Mapping):
            raise TypeError("blocks must be a dict from each block's name to its columns.")
        validate_data(self, X, reset=reset, skip_check_array=True)
        # Rows go by position here: a resample may repeat a label.
        frame = pd.DataFrame(X).set_axis(pd.RangeIndex(1, len(X) + 1))
        blocks = {}
        for name, columns in self.blocks.items():
            if isinstance(columns, slice) or np.asarray(columns).dtype.kind in "iub":
                blocks[name] = frame.iloc[:, columns]
            elif absent := [label for label in columns if label not in frame.columns]:
                raise ValueError(
                    f"Block {quote(name)} lists {listing(absent)}, which X lacks. If an earlier "
                    "step returns arrays, give positions or use set_output(transform='pandas')."
                )
            else:
                blocks[name] = frame[list(columns)]
        return blocks
