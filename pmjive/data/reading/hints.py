"""Guesses at what went wrong with a table, for error messages and warnings."""

import re
from collections.abc import Iterator
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from pmjive.data.reading import codes, laboratory
from pmjive.support.messages import count, listing, quote
from pmjive.support.types import Array

_DECIMAL_COMMA = re.compile(r"[-+]?\d+(\.\d{3})*,\d+([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?")
_DATE = re.compile(r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([ T].*)?")
_IDENTIFIER = re.compile(
    r"(.*[\W_])?id|[a-z]{0,3}id|(subject|sample|participant|patient|case|row)(id|no|number)?"
    r"|index|unnamed: 0"
)
_SEPARATORS = ";\t|"
_SUMMARY_ROWS = {"total", "totals", "sum", "mean", "average", "grand total"}


def unsplit(frame: pd.DataFrame) -> str | None:
    """The fix for a file that was read with the wrong separator, if this looks like one."""
    if frame.shape[1] > 2:
        return None
    header = "".join(str(name) for name in [*frame.index.names, *frame.columns])
    if header.lower().startswith("sep="):
        return "Its first line declares the separator: read the file with skiprows=1 and that sep."
    for separator in _SEPARATORS:
        if separator in header:
            return f"Its header contains {separator!r}: read the file with sep={separator!r}."
    return None


def split_at_decimal_commas(frame: pd.DataFrame) -> str | None:
    """The same where decimal commas cut up the rows, and pandas took the pieces for an index."""
    if frame.shape[1] != 1 or frame.empty:
        return None
    header = str(frame.columns[0])
    label = str(frame.index.get_level_values(0)[0])
    if any(separator in header and separator in label for separator in _SEPARATORS):
        return f"{unsplit(frame)} It also seems to need decimal=','."
    return None


def long_form(frame: pd.DataFrame) -> str | None:
    """The fix for a table with a row for each subject and feature, if this looks like one."""
    if frame.shape[1] > 6 or frame.columns.has_duplicates:
        return None
    keys = {f"column {quote(name)}": x for name, x in frame.items() if x.dtype.kind != "f"}
    for level in range(frame.index.nlevels):
        keys[f"index level {level}"] = pd.Series(frame.index.get_level_values(level))
    for (a, first), (b, second) in combinations(keys.items(), 2):
        sizes = first.nunique(), second.nunique()
        crossed = min(sizes) > 1 and len(frame) >= max(0.5 * sizes[0] * sizes[1], 1.5 * max(sizes))
        if crossed and not pd.MultiIndex.from_arrays([first, second]).has_duplicates:
            return (
                f"It looks like a long table, with a row for each pair of {a} and {b}: use pivot "
                "to get one row for each subject and one column for each feature."
            )
    return None


def why_not_numbers(frame: pd.DataFrame, columns: list[Any]) -> str:
    """Say what the first of these non-numeric columns looks like, and what to do."""
    fix = unsplit(frame)
    if fix:
        return fix
    fix = long_form(frame)
    if fix:
        return fix
    unnamed = sum(str(name).startswith("Unnamed:") for name in columns)
    if 2 * unnamed >= frame.shape[1] and not _parses(frame[columns].iloc[0].dropna()).all():
        return "A title row seems to have been read as the header: use skiprows= or header=."
    column = frame[columns[0]].dropna()
    text = column.astype(str).str.strip()
    if column.dtype.kind == "c":
        return "They are complex: give the real and imaginary parts as separate features."
    if column.dtype.kind in "mM" or text.str.fullmatch(_DATE).all():
        return "They look like dates: drop them, or turn them into numbers such as an age."
    fix = _censored_text(frame[columns])
    if fix:
        return fix
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "They are categories: drop them, or move them to covariates=."
    fix = misread_numbers(column)
    if fix:
        odd = ~_parses(frame[columns].iloc[0].dropna())
        if len(odd) > 1 and odd.all() and _parses(frame[columns[0]].iloc[1:].dropna()).all():
            return (
                f"Their first row holds text such as {quote(column.iloc[0])}: a title row seems to "
                "have been read as the header, or a row of units as data. Use skiprows= or header=."
            )
        return fix
    if column.is_unique:
        return (
            f"{quote(columns[0])} looks like the subjects' labels: use "
            f"set_index({quote(columns[0])}), or index_col= when reading."
        )
    return (
        f"They hold text such as {quote(column.iloc[0])}: drop them, or move them to covariates=."
    )


def misread_numbers(column: pd.Series) -> str | None:
    """The fix for a text column that was meant to hold numbers, if it looks like one."""
    text = column.dropna().astype(str)
    odd = text[~_parses(text)]
    if odd.empty:
        return "They are numbers stored as text: convert them with pandas.to_numeric."
    stripped = odd.str.strip()
    thousands, commas = (stripped.str.fullmatch(each) for each in (_THOUSANDS, _DECIMAL_COMMA))
    if (commas & ~thousands).any() and (commas | thousands).mean() > 0.5:
        example = quote(stripped[commas & ~thousands].iloc[0])
        return f"{example} looks like a decimal comma: read the file with decimal=','."
    if thousands.mean() > 0.5:
        return (
            f"{quote(stripped[thousands].iloc[0])} has a thousands separator or a decimal comma: "
            "read the file with thousands=',' or decimal=','."
        )
    wide = _parses(odd.str.normalize("NFKC"))
    if wide.any():
        return (
            f"{quote(odd[wide].iloc[0])} is a number in other characters: use "
            "str.normalize('NFKC') on the column, then pandas.to_numeric."
        )
    # What holds a digit or a limit says something of the value, and is not simply missing.
    telling = stripped.map(_says_something).astype(bool)
    if telling.any() and len(odd) <= len(text) / 2:
        return (
            f"{quote(odd[telling].iloc[0])} at subject {quote(odd.index[telling][0])} is not a "
            "plain number: write the number that it stands for, with '-' in front of negative ones."
        )
    markers = list(odd.unique())
    if len(odd) < len(text) and len(markers) <= 3 and not telling.any():
        return (
            f"{listing(markers)} at subject {quote(odd.index[0])} looks like a missing-value "
            f"marker: read the file with na_values={markers!r}."
        )
    if stripped.str.fullmatch(r"[^\w]{0,3}\d[\d.,\s']*[^\w]{0,3}").mean() > 0.5:
        return (
            f"{quote(odd.iloc[0])} is a number with symbols in it: rewrite these as plain numbers, "
            "with '-' in front of negative ones."
        )
    return None


def suspicious(values: Array, subjects: pd.Index | None, features: pd.Index) -> Iterator[str]:
    """Describe whatever in a numeric block is probably not a measurement."""
    low = np.fmin.reduce(values)
    high = np.fmax.reduce(values)
    whole = np.flatnonzero((low == np.round(low)) & (high == np.round(high)) & (low < high))
    spread = whole[high[whole] - low[whole] >= len(values) - 1]
    identifiers = [features[j] for j in spread if _identifies(features[j], values[:, j])]
    if identifiers:
        yield (
            f"has {count(len(identifiers), 'column')} that may be an identifier: "
            f"{listing(identifiers)}. If so, make it the index with set_index, or blocks are "
            "not joined by it."
        )
    yield from codes.findings(codes.in_columns(values), features)
    if features.dtype == object:
        names = set(features)
        repeats = [x for x in features if isinstance(x, str) and x[-2:] == ".1" and x[:-2] in names]
        if repeats:
            yield (
                f"has {listing(repeats)}, which is how pandas renames a repeated column. Drop or "
                "rename the repeat."
            )
    if subjects is not None and str(subjects[-1]).strip().lower() in _SUMMARY_ROWS:
        yield f"ends in the row {quote(subjects[-1])}. If that is not a subject, drop it."


def _says_something(text: str) -> bool:
    digits = any(character.isnumeric() for character in text) and not text.startswith("#")
    return digits or laboratory.is_censored(text)


def _censored_text(frame: pd.DataFrame) -> str | None:
    for _, column in frame.items():
        for subject, text in column.dropna().astype(str).drop_duplicates().items():
            if laboratory.is_censored(text):
                return (
                    f"{quote(text)} at subject {quote(subject)} looks like a value beyond a limit "
                    "of the measurement: pmjive.parse_limits turns such a table into values, and "
                    "limits for lower_limits= and upper_limits=."
                )
    return None


def _parses(values: pd.Series) -> pd.Series:
    return pd.to_numeric(values.astype(str).str.strip(), errors="coerce").notna()


def _identifies(name: Any, values: Array) -> bool:
    ordered = np.sort(values)
    if len(values) < 8 or not ((ordered == np.round(ordered)).all() and np.diff(ordered).all()):
        return False
    counts_up = ordered[-1] - ordered[0] == len(values) - 1 or bool((ordered == values).all())
    return counts_up or bool(_IDENTIFIER.fullmatch(str(name).strip().lower()))
