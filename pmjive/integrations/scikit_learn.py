"""ProJIVE scores as a step of a scikit-learn pipeline."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from pmjive.data.reading.containers import from_other_frames
from pmjive.data.reading.tables import dense
from pmjive.estimates import prediction
from pmjive.front.projive import ProJIVE
from pmjive.support.messages import listing, quote
from pmjive.support.types import Array, BlockName


class ProJIVETransformer(TransformerMixin, BaseEstimator):
    """Turn the columns of one table, split into blocks, into ProJIVE scores. NaN is missing.

    Parameters
    ----------
    blocks : dict
        Each block's columns: a list of names, a list of positions, or a slice of positions.
    joint_rank, individual_ranks
        1 by default. Set both to None to have the ranks learnt in each fit.
    partial_ranks, max_rank, noise, family, scale
        As for `ProJIVE`.
    exposure : dict, optional
        ``"total"`` for count blocks that need one.
    method, sparse
        As for `ProJIVE.fit`, except that maximum likelihood is by default by the EM, the faster.
    random_state : int, optional

    Attributes
    ----------
    fit_ : Fit
    """

    def __init__(
        self,
        blocks: Mapping[BlockName, Any],
        *,
        joint_rank: int | None = 1,
        individual_ranks: Any = 1,
        partial_ranks: Mapping[Any, int] | None = None,
        max_rank: int | None = None,
        noise: Any = None,
        family: Any = "gaussian",
        exposure: Any = None,
        scale: bool = False,
        method: str | None = None,
        sparse: bool = False,
        random_state: int | None = None,
    ) -> None:
        self.blocks = blocks
        self.joint_rank = joint_rank
        self.individual_ranks = individual_ranks
        self.partial_ranks = partial_ranks
        self.max_rank = max_rank
        self.noise = noise
        self.family = family
        self.exposure = exposure
        self.sparse = sparse
        self.scale = scale
        self.method = method
        self.random_state = random_state

    def __setstate__(self, state: dict[str, Any]) -> None:
        added = {"max_rank": None, "family": "gaussian", "exposure": None, "sparse": False}
        super().__setstate__(added | state)  # pickles of 0.1.0 lack these

    def fit(self, X: Any, y: Any = None) -> "ProJIVETransformer":
        """Fit the model to `X`, of shape (subject, column). `y` is not used."""
        blocks = self._split(X, reset=True)
        if all(isinstance(block, pd.DataFrame) for block in blocks.values()):
            blocks = {name: block.dropna(how="all") for name, block in blocks.items()}
        model = ProJIVE(
            blocks,
            joint_rank=self.joint_rank,
            individual_ranks=self.individual_ranks,
            partial_ranks=self.partial_ranks,
            max_rank=self.max_rank,
            noise=self.noise,
            family=self.family,
            exposure=self.exposure,
            scale=self.scale,
        )
        method = self.method or ("em" if model._problem.classic and not self.sparse else None)
        self.fit_ = model.fit(
            method, sparse=self.sparse, random_seed=self.random_state, progressbar=False
        )
        return self

    def transform(self, X: Any) -> Array:
        """The conditional mean of the scores, shape (subject, component)."""
        check_is_fitted(self)
        return self.fit_.transform(self._split(X))["estimate"].values

    def score(self, X: Any, y: Any = None) -> float:
        """The subjects' mean log density of their values, in the units of `X`.

        A grid search can therefore compare ranks, noise models and `scale` by it. With families
        that are not Gaussian it is each subject's ELBO, a close lower bound.
        """
        check_is_fitted(self)
        blocks, state = self._split(X), self.fit_._state
        steps, cohort = state.preprocessing, self.fit_._new(blocks, None, "score")
        total = float(prediction.scores(state, cohort)[2].sum())
        for block, part in zip(blocks.values(), steps.all_slices, strict=True):
            observed = block.shape[0] - _missing(block)
            total -= observed @ np.log(steps.scale[part])
        return total / int(next(iter(blocks.values())).shape[0])

    def get_feature_names_out(self, input_features: Any = None) -> Array:
        """The components' labels."""
        check_is_fitted(self)
        if input_features is not None:
            known = getattr(self, "feature_names_in_", input_features)
            if not np.array_equal(known, input_features):
                raise ValueError("input_features is not equal to feature_names_in_")
            if len(input_features) != self.n_features_in_:
                raise ValueError(
                    f"input_features should have length equal to {self.n_features_in_}"
                )
        return np.array(self.fit_.variance_explained["component"].values, dtype=object)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = tags.input_tags.sparse = True
        return tags

    def _split(self, X: Any, reset: bool = False) -> dict[BlockName, Any]:
        if not isinstance(self.blocks, Mapping):
            raise TypeError("blocks must be a dict from each block's name to its columns.")
        X = from_other_frames(X)
        if isinstance(X, pd.DataFrame):  # its other columns need not be numbers
            validate_data(self, X, reset=reset, skip_check_array=True)
        else:
            X = validate_data(
                self,
                dense(X) if isinstance(X, np.ma.MaskedArray) else X,
                reset=reset,
                accept_sparse="csr",
                ensure_all_finite="allow-nan",
                ensure_min_samples=2 if reset else 1,
                ensure_min_features=2 if reset else 1,
            )
        if reset:
            self._columns = X.columns if isinstance(X, pd.DataFrame) else pd.RangeIndex(X.shape[1])
        # A transformer pickled by the first release has no record of its columns.
        columns = pd.Index(
            vars(self).get("_columns", getattr(self, "feature_names_in_", range(X.shape[1])))
        )
        if isinstance(X, pd.DataFrame) and X.columns.isin(columns).all():
            columns = X.columns
        positions = {name: _positions(name, x, columns) for name, x in self.blocks.items()}
        if sparse.issparse(X):
            return {name: X[:, chosen] for name, chosen in positions.items()}
        # Rows go by position here, since a resample may repeat a label; so do unnamed columns.
        frame = pd.DataFrame(X).set_axis(pd.RangeIndex(1, X.shape[0] + 1, name="row"))
        frame = frame.set_axis(columns, axis=1)
        return {name: frame.iloc[:, chosen] for name, chosen in positions.items()}


def _positions(name: BlockName, chosen: Any, columns: pd.Index) -> Array:
    if isinstance(chosen, slice) or np.asarray(chosen).dtype.kind in "iub":
        return np.atleast_1d(
            np.arange(len(columns))[chosen if isinstance(chosen, slice) else np.asarray(chosen)]
        )
    chosen = [chosen] if isinstance(chosen, str) else list(chosen)
    if absent := [label for label in chosen if label not in columns]:
        raise ValueError(
            f"Block {quote(name)} lists {listing(absent)}, which X lacks. If an earlier "
            "step returns arrays, give positions or use set_output(transform='pandas')."
        )
    found: Array = columns.get_indexer_for(chosen)
    return found


def _missing(block: Any) -> Array:
    """How many cells of each column are."""
    if sparse.issparse(block):
        return np.bincount(block.indices[np.isnan(block.data)], minlength=block.shape[1])
    return np.asarray(block.isna().sum())
