"""Dates and durations, in whatever form a column holds them, as days."""

import datetime as dt
import re

import numpy as np
import pandas as pd

#: How a column that needs no parsing is recorded.
NATIVE = "native"

_TIMES = ("", " %H:%M", " %H:%M:%S")
_FORMATS = (
    "ISO8601",
    *(
        mark.join(order) + time
        for order in (
            *(("%d", "%m", year) for year in ("%Y", "%y")),
            *(("%m", "%d", year) for year in ("%Y", "%y")),
            ("%Y", "%m", "%d"),
        )
        for mark in "/.-"
        for time in _TIMES
    ),
    *(
        f"%d{mark}{month}{mark}{y}"
        for mark in ("-", " ", "")
        for month in ("%b", "%B")
        for y in ("%Y", "%y")
    ),
    "%b %d, %Y",
    "%B %d, %Y",
)
_DATE_LIKE = re.compile(
    r"\d{4}-\d\d|\d+[-/.]\d+[-/.]\d+.*|\d+\W?[A-Za-z]{3,9}\W?\d+|[A-Za-z]+ \d+, \d+"
)


def is_native(column: pd.Series) -> bool:
    if column.dtype.kind in "mM" or isinstance(column.dtype, pd.PeriodDtype):
        return True
    values = column.dropna()
    return (
        column.dtype == object
        and len(values) > 0
        and all(isinstance(x, dt.date | dt.timedelta | pd.Period) for x in values)
    )


def readings(column: pd.Series) -> list[str]:
    """The formats that read all of a text column as dates, each to different days."""
    text = column.dropna().astype(str).str.strip().drop_duplicates()
    if text.empty or not all(_DATE_LIKE.fullmatch(x) for x in text):
        return []
    found: dict[tuple[float, ...], str] = {}
    for form in _FORMATS:
        if days(text[:1], form).notna().all() and (read := days(text, form)).notna().all():
            found.setdefault(tuple(read), form)
    return list(found.values())


def century(column: pd.Series, form: str) -> tuple[int, bool]:
    """For two-digit years, the first of the hundred years that they mean, and whether it is clear.

    The hundred years start in the middle of the widest gap between the years that occur, and none
    of those lies more than a decade ahead. It is clear if no other gap is half as wide.
    """
    years = np.unique(pd.to_datetime(days(column, form).dropna(), unit="D").dt.year % 100)
    gaps = np.diff(years, append=years[0] + 100)
    latest, horizon = years[gaps.argmax()], dt.date.today().year + 10
    latest = horizon - (horizon - latest) % 100
    return int(latest + gaps.max() // 2 - 99), bool((2 * gaps > gaps.max()).sum() == 1)


def days(column: pd.Series, form: str, first_year: int | None = None) -> pd.Series:
    """Days since 1970, or a duration's length; NaN for what is missing or cannot be read.

    Two-digit years are taken to lie in the hundred years from `first_year`.
    """
    if is_native(column):
        values = pd.Series(column.tolist(), column.index) if column.dtype == object else column
        if values.dtype.kind == "m":
            return values / pd.Timedelta(days=1)
        if isinstance(values.dtype, pd.PeriodDtype):
            values = values.dt.to_timestamp()
        times = pd.to_datetime(values, utc=True)
    else:
        text, form = column.astype(str).str.strip(), "ISO8601" if form == NATIVE else form
        times = pd.to_datetime(text.where(column.notna()), format=form, errors="coerce", utc=True)
        if first_year is not None:
            times = times.mask(times.dt.year >= first_year + 100, times - pd.DateOffset(years=100))
            times = times.mask(times.dt.year < first_year, times + pd.DateOffset(years=100))
    return (times - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)
