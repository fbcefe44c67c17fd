"""Covariates and predictors as numeric terms, encoded the same way for old and new subjects."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pmjive.data.preprocessing.trends import Trend
from pmjive.data.reading import codes, dates
from pmjive.data.reading.hints import misread_numbers
from pmjive.data.reading.tables import holds_numbers
from pmjive.data.subjects.matching import warn_of_spellings
from pmjive.support.messages import DataWarning, as_labels, count, listing, quote, warn
from pmjive.support.types import Array

# Text with no more levels than this is taken as levels, whatever it looks like.
_FEW_LEVELS = 8


@dataclass(frozen=True)
class Covariate:
    name: Any
    #: Of a categorical covariate; the first is the reference. Empty for a numeric one.
    levels: tuple[Any, ...] = ()
    #: Subtracted from a numeric one, so that a far origin costs no digits.
    centre: float = 0.0
    #: A numeric one's standard deviation; 0 if unknown.
    spread: float = 0.0
    #: Each level's share of the subjects; empty if unknown.
    shares: tuple[float, ...] = ()
    #: How to read a covariate that is a date; None for any other.
    date_format: str | None = None
    #: The first of the hundred years that two-digit years mean; None for strptime's, 1969.
    first_year: int | None = None
    #: Which argument it came in: "covariate" or "predictor".
    kind: str = "covariate"
    #: Of a smooth one: the fields of its `Trend`, about the centre.
    knots: tuple[float, ...] = ()
    contrasts: tuple[tuple[float, ...], ...] = ()

    @property
    def title(self) -> str:
        return f"{self.kind.capitalize()} {quote(self.name)}"

    @property
    def terms(self) -> list[str]:
        if not self.levels:
            bends = range(1, len(self.knots) - 1)
            return [str(self.name), *(f"{self.name}[spline {i}]" for i in bends)]
        return [f"{self.name}[{level}]" for level in self.levels[1:]]

    def terms_at(self, centred: Array) -> Array:
        """(row, term): a numeric one's value, and any bends, which have its mean and spread."""
        if not self.knots:
            return centred[:, None]
        bends = Trend(np.array(self.knots), np.array(self.contrasts)).at(centred)[:, 1:]
        return np.column_stack([centred, self.spread * bends])


def learn_encoding(
    frame: pd.DataFrame, kind: str = "covariate", smooth: Any = None
) -> tuple[Covariate, ...]:
    encoding = tuple(
        _describe(Covariate(name, kind=kind), column) for name, column in frame.items()
    )
    smooth = [] if smooth is None else as_labels(smooth)
    unknown = [name for name in smooth if name not in frame.columns]
    if unknown:
        raise ValueError(
            f"smooth must name columns of covariates, which has {listing(frame.columns) or 'none'}"
            f"; got {listing(unknown)}."
        )
    encoding = tuple(_smooth(x, frame[x.name]) if x.name in smooth else x for x in encoding)
    n_terms = sum(len(covariate.terms) for covariate in encoding)
    if n_terms and n_terms >= len(frame) - 1:
        widest = max(encoding, key=lambda covariate: len(covariate.terms))
        raise ValueError(
            f"{kind}s make {count(n_terms, 'term')} for {count(len(frame), 'subject')}, which "
            f"leaves nothing to fit; {quote(widest.name)} alone makes {len(widest.terms)}. Drop "
            "identifiers and merge rare levels."
        )
    for each in encoding:
        if len(each.levels) > max(0.4 * len(frame), _FEW_LEVELS):
            warn(
                f"{each.title} has {len(each.levels)} levels for {len(frame)} "
                "subjects, and each takes a subject's worth of variation out of the data. Drop it "
                "if it is an identifier, or merge its rare levels.",
                DataWarning,
            )
    return encoding


def design_matrix(encoding: tuple[Covariate, ...], frame: pd.DataFrame) -> Array:
    """A column of ones, then the terms of each covariate. A missing value is the fit's average."""
    absent = [each.name for each in encoding if each.name not in frame.columns]
    if absent:
        use = "regressed out" if encoding[0].kind == "covariate" else "has"
        raise ValueError(
            f"{encoding[0].kind}s lacks {listing(absent)}, which the fit {use}; add the column."
        )
    columns = [np.ones((len(frame), 1))]
    for covariate in encoding:
        column = frame[covariate.name]
        columns.append((_indicators if covariate.levels else _trend)(covariate, column))
        if column.hasnans:
            lacking = column.index[column.isna()]
            rule = "each level's share of the subjects" if covariate.levels else "its mean"
            warn(
                f"{covariate.title} is missing for "
                f"{count(len(lacking), 'subject')}: {listing(lacking)}. They are kept, with {rule} "
                "in its place, and so are not adjusted for it.",
                DataWarning,
            )
    return np.hstack(columns)


def term_columns(encoding: tuple[Covariate, ...]) -> list[slice]:
    """Where each covariate's terms lie in the design matrix."""
    ends = np.cumsum([1, *(len(each.terms) for each in encoding)]).tolist()
    return [slice(*ends[i : i + 2]) for i in range(len(encoding))]


def with_bends(encoding: tuple[Covariate, ...], design: Array) -> Array:
    """With each smooth covariate's further terms worked out anew from its value."""
    design = design.copy()
    for covariate, terms in zip(encoding, term_columns(encoding), strict=True):
        if covariate.knots:
            known = design[:, terms].any(axis=1)
            design[known, terms] = covariate.terms_at(design[known, terms.start])
    return design


def levels_of(column: pd.Series) -> tuple[Any, ...]:
    """The levels that occur, in a categorical's own order or else sorted."""
    used = pd.Categorical(column).remove_unused_categories().categories
    return tuple(used.tolist())


def _describe(covariate: Covariate, column: pd.Series) -> Covariate:
    """With what its `column` says of it."""
    title = covariate.title
    if column.isna().mean() > 0.5:
        raise ValueError(
            f"{title} is missing for {column.isna().sum():,} of "
            f"{count(len(column), 'subject')}, too many to fill. Drop the {covariate.kind} or them."
        )
    if column.dtype.kind == "c":
        raise ValueError(f"{title} is complex; turn it into real numbers.")
    form = _date_format(title, column)
    if form is None and not holds_numbers(column):
        levels = levels_of(column)
        warn_of_spellings(levels, title)
        shares = column.astype(object).value_counts(normalize=True)
        return replace(covariate, levels=levels, shares=tuple(float(shares.at[x]) for x in levels))
    year = None if form is None else dates.first_year(column, form, title)
    covariate = replace(covariate, date_format=form, first_year=year)
    values = _numbers(covariate, column)
    return replace(covariate, centre=float(np.nanmean(values)), spread=float(np.nanstd(values)))


def _smooth(covariate: Covariate, column: pd.Series) -> Covariate:
    values = np.zeros(1) if covariate.levels else _numbers(covariate, column.dropna())
    trend = Trend.of(values - covariate.centre)
    if len(trend.knots) < 3:
        raise ValueError(
            f"{covariate.title} cannot be smooth, which takes numbers that are spread over three "
            "values or more. Take it out of smooth."
        )
    contrasts = tuple(map(tuple, trend.contrasts.tolist()))
    return replace(covariate, knots=tuple(trend.knots.tolist()), contrasts=contrasts)


def _date_format(title: str, column: pd.Series) -> str | None:
    """How a column reads as dates; None for numbers and for levels."""
    if dates.is_native(column):
        return dates.NATIVE
    numeric = holds_numbers(column)
    categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if categorical or (not numeric and len(levels_of(column)) <= _FEW_LEVELS):
        return None
    forms = dates.compact_readings(column) or ([] if numeric else dates.readings(column))
    if len(forms) > 1:
        warn(
            f"{title} holds dates such as {quote(column.dropna().iloc[0])}, whose day and month "
            f"could be either way round, so each is taken as a {'number' if numeric else 'level'}. "
            "For a trend, convert them with pandas.to_datetime and its format=.",
            DataWarning,
        )
    elif not forms and not numeric:
        fix = misread_numbers(column)
        if fix:
            raise ValueError(
                f"{title} holds text that looks like numbers. {fix} If these are levels, use "
                "astype('category')."
            )
    return forms[0] if len(forms) == 1 else None


def _indicators(covariate: Covariate, column: pd.Series) -> Array:
    known = pd.Index(covariate.levels, dtype=object, tupleize_cols=False)
    positions = known.get_indexer(
        pd.Index(column.astype(object), dtype=object, tupleize_cols=False)
    )
    missing = column.isna().to_numpy()
    new = (positions < 0) & ~(missing & bool(covariate.shares))
    if new.any():
        raise ValueError(
            f"{covariate.title} has the level {listing(column[new].unique())}, "
            f"unseen in the fit, at subject {quote(column.index[new][0])}. Recode it as one of "
            f"{listing(known)}, or refit with it."
        )
    indicators = np.eye(len(known))[positions]
    if missing.any():
        indicators[missing] = covariate.shares
    return indicators[:, 1:]


def _trend(covariate: Covariate, column: pd.Series) -> Array:
    values = _numbers(covariate, column)[:, None]
    if covariate.date_format is None:
        suspects = codes.far_from(values, np.array(covariate.centre), np.array(covariate.spread))
        for finding in codes.findings(suspects, [covariate.name]):
            warn(f"{covariate.kind}s {finding}", DataWarning)
    elif not dates.holds_durations(column):
        dates.warn_of_placeholders(values, covariate.title, "replace it with NaT")
    return np.nan_to_num(covariate.terms_at(values[:, 0] - covariate.centre))


def _numbers(covariate: Covariate, column: pd.Series) -> Array:
    title = covariate.title
    form = covariate.date_format
    if form is not None:
        read = dates.days(column, form, covariate.first_year)
        unread = read.isna() & column.notna()
        if unread.any():
            raise ValueError(
                f"{title} is a date in the fit, but holds {quote(column[unread].iloc[0])}"
                "; write it like the others, convert it with pandas.to_datetime, or use NaN."
            )
        column = read
    if not holds_numbers(column):
        raise ValueError(
            f"{title} was numeric in the fit, but holds {quote(column.dropna().iloc[0])}; "
            "convert it with pandas.to_numeric."
        )
    values = np.full(len(column), np.nan)
    values[column.notna().to_numpy()] = column.dropna().to_numpy(dtype=float)
    if np.isinf(values).any():
        raise ValueError(
            f"{title} is infinite for {listing(column.index[np.isinf(values)])}; "
            "correct it, or drop those subjects."
        )
    return values
