"""Covariates as a numeric design matrix, encoded the same way for old and new subjects."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmjive._typing import Array
from pmjive.data.hints import misread_numbers, near_misses
from pmjive.data.tables import checked_labels, holds_numbers, without_blank_rows
from pmjive.messages import count, listing, quote


@dataclass(frozen=True)
class Covariate:
    name: Any
    #: Of a categorical covariate; the first is the reference. Empty for a numeric one.
    levels: tuple[Any, ...] = ()
    #: Subtracted from a numeric one, so that a far origin costs no digits.
    centre: float = 0.0

    @property
    def terms(self) -> list[str]:
        if not self.levels:
            return [str(self.name)]
        return [f"{self.name}[{level}]" for level in self.levels[1:]]


def aligned(table: Any, subjects: pd.Index, labelled: bool, title: str) -> pd.DataFrame:
    """The rows of an outside table that belong to `subjects`; those that it lacks are left out."""
    if isinstance(table, pd.Series):
        table = table.to_frame()
    if not isinstance(table, pd.DataFrame):
        raise TypeError(
            f"{title} must be a DataFrame indexed by subject; got {type(table).__name__}."
        )
    table = without_blank_rows(table)
    checked_labels(title, table.columns, "column")
    if not labelled:
        if len(table) != len(subjects):
            raise ValueError(
                f"{title} has {len(table)} rows for {len(subjects)} subjects; the blocks have no "
                "subject labels, so it needs one row for each, in the same order."
            )
        return table.set_axis(subjects)
    index = checked_labels(title, table.index, "subject")
    rows = index.get_indexer(subjects)
    return table.iloc[rows[rows >= 0]].set_axis(subjects[rows >= 0])


def covariate_rows(covariates: Any, subjects: pd.Index, labelled: bool) -> pd.DataFrame:
    """One row of `covariates` for each subject."""
    frame = aligned(covariates, subjects, labelled, "covariates")
    if len(frame) < len(subjects):
        absent = subjects[~subjects.isin(frame.index)]
        number, reason = near_misses(subjects, covariates.index.to_flat_index())
        fix = f"The labels {reason}" if number else "Add their rows, or drop them from the blocks."
        raise ValueError(
            f"covariates has no row for {count(len(absent), 'subject')}: {listing(absent)}. {fix}"
        )
    return frame


def learn_encoding(frame: pd.DataFrame) -> tuple[Covariate, ...]:
    encoding = tuple(_describe(name, _complete(name, column)) for name, column in frame.items())
    n_terms = sum(len(covariate.terms) for covariate in encoding)
    if n_terms and n_terms >= len(frame) - 1:
        widest = max(encoding, key=lambda covariate: len(covariate.terms))
        raise ValueError(
            f"covariates make {count(n_terms, 'term')} for {count(len(frame), 'subject')}, which "
            f"leaves nothing to fit; {quote(widest.name)} alone makes {len(widest.terms)}. Drop "
            "identifiers and merge rare levels."
        )
    return encoding


def design_matrix(encoding: tuple[Covariate, ...], frame: pd.DataFrame) -> Array:
    """A column of ones, then the terms of each covariate."""
    if absent := [each.name for each in encoding if each.name not in frame.columns]:
        raise ValueError(
            f"covariates lacks {listing(absent)}, which the fit regressed out; add the column."
        )
    columns = [np.ones((len(frame), 1))]
    for covariate in encoding:
        name, column = covariate.name, _complete(covariate.name, frame[covariate.name])
        if covariate.levels:
            known = pd.Index(covariate.levels, dtype=object, tupleize_cols=False)
            codes = known.get_indexer(pd.Index(column.astype(object), dtype=object))
            if (codes < 0).any():
                raise ValueError(
                    f"Covariate {quote(name)} has the level {listing(column[codes < 0].unique())}, "
                    f"unseen in the fit, at subject {quote(column.index[codes < 0][0])}. Recode it "
                    f"as one of {listing(known)}, or refit with it."
                )
            columns.append(np.eye(len(known))[codes, 1:])
        else:
            columns.append(_numbers(name, column)[:, None] - covariate.centre)
    return np.hstack(columns)


def levels_of(column: pd.Series) -> tuple[Any, ...]:
    """The levels that occur, in a categorical's own order or else sorted."""
    used = pd.Categorical(column).remove_unused_categories().categories
    return tuple(used.tolist())


def _describe(name: Any, column: pd.Series) -> Covariate:
    if holds_numbers(column):
        return Covariate(name, centre=float(_numbers(name, column).mean()))
    if column.dtype.kind in "mMc":
        raise ValueError(
            f"Covariate {quote(name)} has the type {column.dtype}; turn it into real numbers, "
            "such as an age, or into categories."
        )
    levels = levels_of(column)
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    if not declared and len(levels) > 8 and (fix := misread_numbers(column)):
        raise ValueError(
            f"Covariate {quote(name)} holds text that looks like numbers. {fix} If these are "
            "levels, use astype('category')."
        )
    return Covariate(name, levels)


def _complete(name: Any, column: pd.Series) -> pd.Series:
    if column.hasnans:
        absent = column.index[column.isna()]
        raise ValueError(
            f"Covariate {quote(name)} is missing for {count(len(absent), 'subject')}: "
            f"{listing(absent)}. Fill it in, or drop those subjects or the covariate."
        )
    return column


def _numbers(name: Any, column: pd.Series) -> Array:
    if not holds_numbers(column):
        raise ValueError(
            f"Covariate {quote(name)} was numeric in the fit, but holds {quote(column.iloc[0])}; "
            "convert it with pandas.to_numeric."
        )
    values: Array = column.to_numpy(dtype=float)
    if np.isinf(values).any():
        raise ValueError(
            f"Covariate {quote(name)} is infinite for {listing(column.index[np.isinf(values)])}; "
            "correct it, or drop those subjects."
        )
    return values
