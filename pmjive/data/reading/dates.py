"""Dates and durations, in whatever form a column holds them, as days."""

import datetime as dt
import re

import numpy as np
import pandas as pd

from pmjive.support.messages import DataWarning, listing, warn
from pmjive.support.types import Array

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
#: Eight digits, which a file reader takes for a number.
COMPACT_FORMATS = ("%Y%m%d", "%d%m%Y", "%m%d%Y")
# The days since 1970 within which eight digits are taken for a date: the years 1800 to 2099.
_EARLIEST = -62091
_LATEST = 47481
#: What databases and spreadsheets write for no date: their day zero, or their last.
_PLACEHOLDERS = np.array(
    [
        *(f"{year}-01-01" for year in (1753, 1800, 1900, 1901, 1904, 1960, 1970, 2099, 2999, 9999)),
        *("1899-12-30", "1899-12-31", "2099-12-31", "2999-12-31", "9999-09-09", "9999-12-31"),
    ],
    dtype="datetime64[D]",
).astype(float)
_YEAR = 365.25
DATE_LIKE = re.compile(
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


def holds_durations(column: pd.Series) -> bool:
    return is_native(column) and pd.Series(column.dropna().tolist()).dtype.kind == "m"


def compact_readings(column: pd.Series) -> list[str]:
    """The formats of eight digits that read most of a column's values, if any do as dates.

    Other numbers of that size pass for a date once in 30 times.
    """
    digits = _digits(column.dropna().drop_duplicates())
    if not digits.str.fullmatch(r"\d{8}").sum() > len(digits) / 2:
        return []
    counts = {
        form: days(digits, form).between(_EARLIEST, _LATEST).sum() for form in COMPACT_FORMATS
    }
    most = max(counts.values())
    return [form for form, number in counts.items() if number == most > len(digits) / 2]


def readings(column: pd.Series) -> list[str]:
    """The formats that read all of a text column as dates, each to different days."""
    text = column.dropna().astype(str).str.strip().drop_duplicates()
    if text.empty or not all(DATE_LIKE.fullmatch(x) for x in text):
        return []
    by_reading: dict[tuple[float, ...], str] = {}
    for form in _FORMATS:
        if days(text[:1], form).notna().all() and (read := days(text, form)).notna().all():
            by_reading.setdefault(tuple(read), form)
    return list(by_reading.values())


def first_year(column: pd.Series, form: str, title: str) -> int | None:
    """For two-digit years, the first of the hundred years that they mean; otherwise None.

    The hundred years start in the middle of the widest gap between the years that occur, and none
    of those lies more than a decade ahead. There is a warning if another gap is half as wide.
    """
    if "%y" not in form:
        return None
    years = np.unique(pd.to_datetime(days(column, form).dropna(), unit="D").dt.year % 100)
    gaps = np.diff(years, append=years[0] + 100)
    horizon = dt.date.today().year + 10
    latest = horizon - (horizon - years[gaps.argmax()]) % 100
    year = int(latest + gaps.max() // 2 - 99)
    if (2 * gaps > gaps.max()).sum() > 1:
        warn(
            f"{title} has two-digit years from all over a century, and they are read as {year} to "
            f"{year + 99}. If that is wrong, write the years in full.",
            DataWarning,
        )
    return year


def warn_of_placeholders(values: Array, title: str, fix: str, known: Array | None = None) -> None:
    """Warn of dates, in days, that stand for no date. `known` are real dates of the same kind.

    A real date can be the first of January 1970 too, so a placeholder lies outside the others by
    a year and a tenth of their span, and fewer than a quarter of the rows hold it.
    """
    values = values[~np.isnan(values)]
    listed = np.isin(values.round(), _PLACEHOLDERS)
    others = np.concatenate([values[~listed], [] if known is None else known])
    if not len(others) or (known is None and listed.mean() >= 0.25):
        return
    margin = max(_YEAR, 0.1 * np.ptp(others))
    apart = (values < others.min() - margin) | (values > others.max() + margin)
    suspects = np.unique(values[listed & apart].round()).astype(int).astype("datetime64[D]")
    if len(suspects):
        warn(
            f"{title} holds {listing(map(str, suspects))}, far from the other dates. If that marks "
            f"a missing date, {fix}.",
            DataWarning,
        )


def days(column: pd.Series, form: str, first_year: int | None = None) -> pd.Series:
    """Days since 1970, or a duration's length; NaN for what is missing or cannot be read.

    Two-digit years are taken to lie in the hundred years from `first_year`.
    """
    if is_native(column):
        values = pd.Series(column.tolist(), column.index) if column.dtype == object else column
        if values.dtype.kind == "m":
            return (values / pd.Timedelta(days=1)).astype(float)
        if isinstance(values.dtype, pd.PeriodDtype):
            values = values.dt.to_timestamp()
        times = pd.to_datetime(values, errors="coerce", utc=True)
    else:
        text = _digits(column) if form in COMPACT_FORMATS else column.astype(str).str.strip()
        form = "ISO8601" if form == NATIVE else form
        times = pd.to_datetime(text.where(column.notna()), format=form, errors="coerce", utc=True)
        if first_year is not None:
            times = times.mask(times.dt.year >= first_year + 100, times - pd.DateOffset(years=100))
            times = times.mask(times.dt.year < first_year, times + pd.DateOffset(years=100))
    # NumPy keeps the column's own resolution, where nanoseconds would overflow in the year 9999.
    moments = times.dt.tz_localize(None).to_numpy()
    return pd.Series((moments - np.datetime64(0, "s")) / np.timedelta64(1, "D"), column.index)


def _digits(column: pd.Series) -> pd.Series:
    """As text, with the leading zero that a number has lost."""
    text = column.astype(str).str.strip().str.removesuffix(".0")
    return text.str.replace(r"^(\d{7})$", r"0\1", regex=True)
