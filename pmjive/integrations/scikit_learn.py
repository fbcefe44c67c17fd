"""ProJIVE scores as a step of a scikit-learn pipeline."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils.metaestimators import available_if
from sklearn.utils.validation import check_is_fitted, validate_data

from pmjive.data.preprocessing import limits, tobit
from pmjive.data.reading.containers import from_other_frames
from pmjive.data.reading.survival import Survival
from pmjive.data.reading.tables import dense
from pmjive.data.subjects.visits import ARGUMENTS
from pmjive.estimates import prediction
from pmjive.front.projive import ProJIVE
from pmjive.support.messages import check_flag, listing, quote
from pmjive.support.types import Array, BlockName

_TABLES = ("covariates", "predictors")


class ProJIVETransformer(TransformerMixin, BaseEstimator):
    """Turn the columns of one table, split into blocks, into ProJIVE scores. NaN is missing.

    Parameters
    ----------
    blocks : dict
        Each block's columns: a list of names, a list of positions, or a slice of positions.
    joint_rank, individual_ranks
        1 by default. Set both to None to have the ranks learnt in each fit.
    partial_ranks, max_rank, noise, family, scale, smooth
        As for `ProJIVE`.
    exposure : dict, optional
        ``"total"`` for count blocks that need one.
    covariates, predictors : list, optional
        The columns of `X` that are each, given as a block's are.
    person, time, site : str or int, optional
        The column of `X` that holds each. Split by person, as `GroupKFold` does.
    lower_limits, upper_limits : dict, optional
        By block, a number or a Series by feature.
    outcome : bool, default False
        Take `y` for the model's outcome, which `predict` and `predict_proba` then predict. It does
        not change the scores.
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
        covariates: Any = None,
        smooth: Any = None,
        predictors: Any = None,
        person: Any = None,
        time: Any = None,
        site: Any = None,
        lower_limits: Any = None,
        upper_limits: Any = None,
        outcome: bool = False,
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
        self.covariates = covariates
        self.smooth = smooth
        self.predictors = predictors
        self.person = person
        self.time = time
        self.site = site
        self.lower_limits = lower_limits
        self.upper_limits = upper_limits
        self.outcome = outcome
        self.method = method
        self.random_state = random_state

    def __setstate__(self, state: dict[str, Any]) -> None:
        added = {"max_rank": None, "family": "gaussian", "exposure": None, "sparse": False}
        added |= dict.fromkeys((*_TABLES, *ARGUMENTS, *limits.ARGUMENTS, "smooth")) | {
            "outcome": False
        }
        super().__setstate__(added | state)  # pickles of earlier releases lack these

    def fit(self, X: Any, y: Any = None) -> "ProJIVETransformer":
        """Fit the model to `X`, of shape (subject, column). `y` is used only with `outcome`."""
        blocks, design = self._split(X, reset=True)
        if check_flag("outcome", self.outcome):
            design["outcome"] = _outcome(y, blocks)
        if not design and all(isinstance(block, pd.DataFrame) for block in blocks.values()):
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
            smooth=self.smooth,
            lower_limits=self.lower_limits,
            upper_limits=self.upper_limits,
            **design,
        )
        method = self.method or ("em" if model._problem.classic and not self.sparse else None)
        self.fit_ = model.fit(
            method, sparse=self.sparse, random_seed=self.random_state, progressbar=False
        )
        return self

    def transform(self, X: Any) -> Array:
        """The conditional mean of the scores, shape (subject, component)."""
        check_is_fitted(self)
        blocks, design = self._split(X)
        return self.fit_.transform(blocks, **design)["estimate"].values

    @available_if(lambda self: self.outcome)
    def predict(self, X: Any) -> Array:
        """The outcome's expected value, its likeliest class, or its log relative hazard."""
        predicted = self._outcome(X)
        if "probability" in predicted:
            return np.asarray(self.classes_[predicted["probability"].values.argmax(axis=1)])
        return predicted["estimate" if "estimate" in predicted else "risk"].values

    @available_if(lambda self: self.outcome)
    def predict_proba(self, X: Any) -> Array:
        """The probabilities of the outcome's `classes_`, shape (subject, class)."""
        predicted = self._outcome(X)
        if "probability" not in predicted:
            raise ValueError("predict_proba needs an outcome that is classes; use predict.")
        return predicted["probability"].values

    @property
    def classes_(self) -> Array:
        """Those of the outcome, if it has any."""
        outcome = self.fit_._state.preprocessing.outcome
        if outcome is None or not outcome.levels:
            raise AttributeError("classes_ needs an outcome that is classes.")
        return np.array(outcome.levels)

    def score(self, X: Any, y: Any = None) -> float:
        """The subjects' mean log density of their values, in the units of `X`.

        A grid search can therefore compare ranks, noise models and `scale` by it. With families
        that are not Gaussian it is each subject's ELBO, a close lower bound. A person's rows have
        one joint density, and a new site has the effects that its rows here suggest.
        """
        check_is_fitted(self)
        blocks, design = self._split(X)
        state = self.fit_._state
        steps = state.preprocessing
        covariates, predictors = (design.pop(name, None) for name in _TABLES)
        cohort = self.fit_._new(blocks, covariates, "score", visits=design, predictors=predictors)
        total = float(prediction.scores(state, cohort, density=True)[2].sum())
        for block, part in zip(blocks.values(), steps.all_slices, strict=True):
            observed = block.shape[0] - _missing(block)
            total -= observed @ np.log(steps.scale[part])
        if cohort.limits is not None:  # a censored cell has a probability, which no unit changes
            total += tobit.count_censored(cohort) @ np.log(steps.scale)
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

    def _outcome(self, X: Any) -> xr.Dataset:
        check_is_fitted(self)
        blocks, design = self._split(X)
        return self.fit_.predict_outcome(blocks, **design)

    def _split(self, X: Any, reset: bool = False) -> tuple[dict[BlockName, Any], dict[str, Any]]:
        """The blocks, and the arguments that say who the rows are."""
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
        # Rows go by position here, since a resample may repeat a label; so do unnamed columns.
        rows = pd.RangeIndex(1, X.shape[0] + 1, name="row")

        def table(title: str, chosen: Any, as_frame: bool) -> Any:
            positions = _positions(title, chosen, columns)
            part = X.iloc[:, positions] if isinstance(X, pd.DataFrame) else X[:, positions]
            if sparse.issparse(part) and not as_frame:
                return part
            frame = pd.DataFrame(part.toarray() if sparse.issparse(part) else part)
            return frame.set_axis(rows).set_axis(columns[positions], axis=1)

        blocks = {name: table(f"Block {quote(name)}", x, False) for name, x in self.blocks.items()}
        design = {}
        for name in (name for name in _TABLES if getattr(self, name) is not None):
            design[name] = table(name, getattr(self, name), True)
        for name in (name for name in ARGUMENTS if getattr(self, name) is not None):
            design[name] = table(name, [getattr(self, name)], True).iloc[:, 0]
        return blocks, design


def _outcome(y: Any, blocks: Mapping[BlockName, Any]) -> Any:
    """By position, as the rows are."""
    if y is None:
        raise ValueError("outcome=True requires y to be passed, but the target y is None.")
    if isinstance(y, Survival):
        raise ValueError("Give a survival outcome as scikit-survival's structured array.")
    rows = getattr(next(iter(blocks.values())), "index", None)
    if isinstance(y, pd.Series) and len(y) == next(iter(blocks.values())).shape[0]:
        return y.set_axis(rows if isinstance(rows, pd.Index) else pd.RangeIndex(len(y)))
    return y


def _positions(title: str, chosen: Any, columns: pd.Index) -> Array:
    if isinstance(chosen, slice) or np.asarray(chosen).dtype.kind in "iub":
        return np.atleast_1d(
            np.arange(len(columns))[chosen if isinstance(chosen, slice) else np.asarray(chosen)]
        )
    chosen = [chosen] if isinstance(chosen, str) else list(chosen)
    absent = [label for label in chosen if label not in columns]
    if absent:
        raise ValueError(
            f"{title} lists {listing(absent)}, which X lacks. If an earlier "
            "step returns arrays, give positions or use set_output(transform='pandas')."
        )
    return np.asarray(columns.get_indexer_for(chosen))


def _missing(block: Any) -> Array:
    """How many cells of each column are."""
    if sparse.issparse(block):
        return np.bincount(block.indices[np.isnan(block.data)], minlength=block.shape[1])
    return np.asarray(block.isna().sum())
