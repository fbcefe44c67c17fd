"""Centring, the regression on covariates and scaling, and their inverse."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from itertools import compress
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from pmjive.data.outcomes import Outcome
from pmjive.data.preprocessing.covariates import Covariate
from pmjive.data.preprocessing.design import Design
from pmjive.data.preprocessing.limits import UsualLimits
from pmjive.data.preprocessing.study import StudyDesign
from pmjive.data.preprocessing.unseen import Unseen
from pmjive.data.reading.levels import Coding, ranks_of
from pmjive.data.reading.rows import Rows
from pmjive.data.statistics.held import consecutive
from pmjive.data.subjects.cohort import Cohort
from pmjive.data.subjects.limits import Limits
from pmjive.support.types import Array, BlockName

T = TypeVar("T")

#: Adds up a tuple-valued function over all the rows of a data set.
Total = Callable[[Callable[[Rows], Sequence[Array]]], Sequence[Array]]


class Regression(NamedTuple):
    """Least squares of each feature on the design, over the cells that are observed."""

    coefficients: Array  # (term, feature)
    sd: Array  # (feature): of the residuals; 0 where none are left
    counts: Array  # (feature)
    varies: Array  # (feature): before the regression
    moments: Array  # (2, feature, term): each term's mean and mean square where it is observed
    n_censored: Array  # (feature): those of the `counts` that are at a limit


def regress(total: Total) -> Regression:
    """Regress in two sweeps: the means first, so that a huge offset costs no digits."""
    with np.errstate(over="ignore", invalid="ignore"):  # the caller checks the result
        counts, sums = total(_sums)
        mean = sums / np.maximum(counts, 1)
        gram, cross, squares = total(partial(_products, mean))
        coefficients = _solve(gram, cross)
        residual = squares - (coefficients * cross).sum(axis=0)
        rounding = counts * (16 * np.finfo(float).eps * mean) ** 2
        varies = squares - cross[0] ** 2 / np.maximum(counts, 1) > rounding
    coefficients[0] += mean
    residual = np.where(residual <= rounding + 1e-12 * squares, 0.0, residual)
    residual[~np.isfinite(squares)] = np.inf
    moments = np.stack([gram[:, 0], np.einsum("jtt->jt", gram)]) / np.maximum(counts, 1)[:, None]
    sd = np.sqrt(residual / np.maximum(counts - 1, 1))
    return Regression(coefficients, sd, counts, varies, moments, np.zeros(len(sd), dtype=int))


def _sums(rows: Rows) -> tuple[Array, ...]:
    return rows.counts, rows.weight @ rows.values


def _products(mean: Array, rows: Rows) -> tuple[Array, ...]:
    centred = rows.masked(rows.values - np.outer(rows.weight, mean))
    n_terms = rows.design.shape[1]
    by_pattern = np.zeros((len(rows.observed), n_terms * n_terms))
    for t in range(n_terms):
        np.add.at(
            by_pattern[:, t * n_terms : (t + 1) * n_terms],
            rows.pattern,
            rows.design * rows.design[:, t, None],
        )
    # One matrix serves every feature where nothing is missing; it broadcasts in a sum of chunks.
    gram = by_pattern if rows.complete else rows.observed.T @ by_pattern
    squares = np.einsum("ij,ij->j", centred, centred)
    return gram.reshape(-1, n_terms, n_terms), rows.design.T @ centred, squares


def _solve(gram: Array, cross: Array) -> Array:
    """Solve each feature's normal equations. A term that is constant there gets the slope 0."""
    size = np.maximum(gram[:, 0, 0], 1)[:, None]
    centre = gram[:, 0, 1:] / size
    level = cross[0] / size[:, 0]
    scatter = gram[:, 1:, 1:] - centre[:, :, None] * gram[:, None, 0, 1:]
    spread = np.einsum("jtt->jt", scatter)
    alive = spread > 1e-10 * np.einsum("jtt->jt", gram)[:, 1:]
    weight = alive / np.sqrt(np.where(alive, spread, 1))
    both = weight[:, :, None] * weight[:, None, :]
    inverse = np.linalg.pinv(scatter * both, rcond=1e-10, hermitian=True) * both
    slopes = (inverse @ (cross[1:].T - centre * cross[0][:, None])[:, :, None])[:, :, 0]
    return np.vstack([level - (slopes * centre).sum(axis=1), slopes.T])


@dataclass(frozen=True, eq=False)
class Preprocessing:
    """The map between the user's features and the model's, with the labels of both.

    A feature that is constant, empty or fixed by the covariates is not `kept` in the model.
    """

    names: tuple[BlockName, ...]
    all_features: tuple[pd.Index, ...]
    named: tuple[bool, ...]  # whether each block's features came with labels
    encoding: tuple[Covariate, ...]
    scaled: bool
    coefficients: Array  # (term, all features); NaN for an empty feature
    scale: Array  # (all features)
    kept: Array  # (all features)
    unseen: tuple[Unseen, ...] = ()
    #: By position, the blocks that are not Gaussian. Their covariates are left to the model.
    codings: Mapping[int, Coding] = field(default_factory=dict)
    suggested: tuple[str, ...] = ()  # the family that each block looks like, or ""
    study: StudyDesign | None = None  # with person=, time= or site=
    outcome: Outcome | None = None
    predictors: tuple[Covariate, ...] = ()  # they are left to the model, in every block
    limits: UsualLimits | None = None
    censored: tuple[int, ...] = ()  # the blocks in which the model has censored cells

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update({"codings": {}} | state)  # pickles of 0.1.0 lack it
        self.__dict__.pop("design", None)

    @cached_property
    def design(self) -> Design:
        return Design.of(self.encoding, self.predictors, self.study)

    @property
    def is_removed(self) -> bool:
        """Whether least squares has left the model nothing to learn of the design."""
        return self.design.is_removed and not self.censored

    @property
    def integrable(self) -> bool:
        """Whether each row's cells have a known density, with the scores integrated out."""
        return not self.codings and not self.design.repeated

    @property
    def closed_form(self) -> bool:
        """Whether that density is Gaussian."""
        return self.integrable and not self.censored

    @property
    def summarisable(self) -> bool:
        """Whether the cross-products of rows with the same missing cells are sufficient."""
        return not self.codings and not self.design.arguments and not self.censored

    @property
    def marginal(self) -> bool:
        """Whether those cross-products are all that the model observes."""
        return self.summarisable and self.outcome is None and not self.predictors

    @property
    def constant(self) -> Array:
        """(all features): those that never change within people."""
        return np.zeros(len(self.kept), dtype=bool) if self.study is None else self.study.constant

    def need_outcome(self) -> Outcome:
        assert self.outcome is not None
        return self.outcome

    def need_study(self) -> StudyDesign:
        assert self.study is not None
        return self.study

    def kept_in(self, block: int, items: Sequence[T]) -> list[T]:
        """Of an item for each of a block's features, those of the features in the model."""
        return list(compress(items, self.kept[self.all_slices[block]]))

    @cached_property
    def all_slices(self) -> list[slice]:
        return consecutive([len(labels) for labels in self.all_features])

    @cached_property
    def features(self) -> list[pd.Index]:
        return [
            labels if self.kept[part].all() else labels[self.kept[part]]
            for labels, part in zip(self.all_features, self.all_slices, strict=True)
        ]

    @property
    def n_features(self) -> list[int]:
        return [len(labels) for labels in self.features]

    @cached_property
    def slices(self) -> list[slice]:
        return consecutive(self.n_features)

    @cached_property
    def block(self) -> Array:
        """The block of each kept feature."""
        return np.repeat(np.arange(len(self.names)), self.n_features)

    @property
    def terms(self) -> list[str]:
        return [term for covariate in self.encoding for term in covariate.terms]

    def forward(self, values: Array, design: Array) -> Array:
        """The model's features from the user's, whose array may be overwritten. NaN stays NaN."""
        kept: Any = slice(None) if self.kept.all() else self.kept
        values = values[:, kept]
        coefficients = self.coefficients[:, kept]
        plain = design.shape[1] == 1 and (design == 1).all()
        values -= coefficients if plain else design @ coefficients
        if self.scaled:
            values /= self.scale[kept]
        for k, coding in self.codings.items():
            if coding.levels:
                part = self.slices[k]
                values[:, part] = ranks_of(values[:, part], self.kept_in(k, coding.levels))
        return values

    def forward_limits(self, cohort: Cohort) -> tuple[Array, Array]:
        """`forward` for each cell's lower and upper limit, in the Gaussian blocks."""
        limits = cohort.limits or Limits.none(cohort.shape[1])
        gaussian = replace(self, codings={})
        lower, upper = limits.by_cell(cohort.shape[0])
        design = cohort.design
        return gaussian.forward(lower.copy(), design), gaussian.forward(upper.copy(), design)

    def forward_rows(self, rows: Rows) -> Rows:
        """`forward` for rows that may stand in for subjects. Those left with no data go."""
        observed = rows.observed[:, self.kept]
        values = replace(rows, observed=observed).masked(self.forward(rows.values, rows.design))
        return replace(rows, design=rows.design[:, :1]).regrouped(values, observed)

    def backward(self, block: int, mean: Array, sd: Array, design: Array) -> tuple[Array, Array]:
        """A block's predictions and their spread in the user's units, for all of its features."""
        part = self.all_slices[block]
        kept = self.kept[part]
        scale = self.scale[part]
        estimate = design @ self.coefficients[:, part]
        spread = estimate * 0.0
        estimate[:, kept] += mean * scale[kept]
        spread[:, kept] += sd * scale[kept]
        return estimate, np.abs(spread)


def standardised(values: Array, design: Array, scaled: bool) -> tuple[Array, Regression]:
    """Preprocess an array of subjects afresh, as for a resample or a replicate."""
    rows = Rows.of_subjects(values, design)
    regression = regress(lambda function: function(rows))
    residuals = values - design @ regression.coefficients
    return (
        residuals / np.where(regression.sd > 0, regression.sd, 1) if scaled else residuals
    ), regression
