"""Tables as laboratories write them, with text such as "<0.5" or "ND" among the numbers."""

import numbers
import re
import unicodedata
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmjive.data.reading.containers import as_pandas
from pmjive.support.messages import as_labels, check_choice, listing, quote
from pmjive.support.types import Array

_MISSING = {"", "-", "na", "n/a", "#n/a", "<na>", "nan", "none", "null"}
# These match text in lower case, and without spaces.
_LIMIT = r"(l?lo[dq]|ulo[dq]|m?dl|ql|rl|limit)"
_BELOW = re.compile(
    rf"(<=?|≤|below){_LIMIT}|l?lo[dq]|n\.?d\.?|no[nt]-?detect(ed)?|undetect(ed|able)"
    r"|b(lq|ql|dl|ld|ll?o[dq])|oor<"
)
_ABOVE = re.compile(rf"(>=?|≥|above){_LIMIT}|uloq|a(lq|ql|loq)|oor>")
_STATED = re.compile(r"(<=?|≤|>=?|≥)?([-+]?[\d.,]*\d[.,]?(e[-+]?\d+)?)")
# One separator before three digits can be a decimal sign, or can mark thousands.
_AMBIGUOUS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")


class ParsedLimits(NamedTuple):
    """What `parse_limits` returns. Each field is a DataFrame by cell, or a dict of those."""

    values: Any
    lower_limits: Any
    upper_limits: Any


class Entry(NamedTuple):
    side: int  # -1 below a limit, 1 above one, and otherwise 0
    digits: str  # the value or the limit; empty if it is missing, or not stated


def parse_limits(
    table: Any,
    *,
    lower: Any = None,
    upper: Any = None,
    log: Any = False,
    decimal: str | None = None,
) -> ParsedLimits:
    """Turn a laboratory's table into the values and limits that `ProJIVE` takes.

    Parameters
    ----------
    table : DataFrame, or dict of DataFrame
        One block, or several by name. A cell is a number; a limit such as ``<0.5``, ``< 0,5`` or
        ``>1000``; a word such as ``<LOD``, ``ND``, ``BLQ`` or ``>ULOQ``; or missing.
    lower, upper : number, Series or DataFrame, optional
        The limits for which the words stand, in the table's units; for several blocks, a dict of
        those. A number at or beyond such a limit is censored too.
    log : bool or list, default False
        Take the natural logarithms of the values and the limits; or the blocks to do that for.
    decimal : {".", ","}, optional
        The decimal sign. It is needed only where the table does not show what ``1,000`` means.

    Returns
    -------
    values, lower_limits, upper_limits
        As a named tuple. A censored value holds its limit, and a cell without a limit has NaN.

    Examples
    --------
    >>> import pandas as pd, pmjive as pj
    >>> table = pd.DataFrame({"lead": ["1.2", "<0.5", "ND", None]})
    >>> values, lower, upper = pj.parse_limits(table, lower=0.2)
    >>> values["lead"].tolist(), lower["lead"].tolist()
    ([1.2, 0.5, 0.2, nan], [0.2, 0.5, 0.2, 0.2])
    """
    if decimal is not None:
        check_choice("decimal", decimal, (".", ","))
    if not isinstance(table, Mapping):
        if not isinstance(log, bool | np.bool_):
            raise TypeError(f"For one table, log must be True or False; got {log!r}.")
        return _parsed("The table", table, lower, upper, bool(log), decimal)
    if not all(isinstance(given, Mapping | None) for given in (lower, upper)):
        raise TypeError("For a dict of tables, lower and upper must be dicts by block.")
    lower = lower or {}
    upper = upper or {}
    logged = list(table) * bool(log) if isinstance(log, bool | np.bool_) else as_labels(log)
    unknown = [name for name in (*lower, *upper, *logged) if name not in table]
    if unknown:
        raise ValueError(f"There is no block {listing(unknown)}; there are {listing(table)}.")
    parsed = ParsedLimits({}, {}, {})
    for name, block in table.items():
        given = lower.get(name), upper.get(name), name in logged, decimal
        parsed.values[name], *by_side = _parsed(f"Block {quote(name)}", block, *given)
        for by_block, limits in zip(parsed[1:], by_side, strict=True):
            if limits.notna().any(axis=None):
                by_block[name] = limits
    return parsed


def is_censored(text: str) -> bool:
    """Whether it says that a value is beyond a limit."""
    entry = _entry(text)
    return entry is not None and entry.side != 0


def _parsed(
    title: str, table: Any, lower: Any, upper: Any, log: bool, decimal: str | None
) -> ParsedLimits:
    frame = as_pandas(table)
    if isinstance(frame, pd.Series):
        frame = frame.to_frame()
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"{title} must be a DataFrame; got {type(table).__name__}.")
    values, sides = _cells(title, frame, decimal)
    limits = []
    for name, side, given in (("lower", -1, lower), ("upper", 1, upper)):
        by_cell = _given(name, given, frame)
        words = (sides == side) & np.isnan(values)
        _refuse(title, frame, words & np.isnan(by_cell), f"which states no limit. Give {name}=.")
        at_given = words | ((sides == 0) & (side * values >= side * by_cell))
        values = np.where(at_given, by_cell, values)
        sides = np.where(at_given, side, sides)
        limits.append(_with_stated(by_cell, values, sides, side))
    arrays = [values, *limits]
    if log:
        fix = "which has no logarithm. If it stands for a value below a limit, give that as lower=."
        _refuse(title, frame, np.fmin.reduce(arrays) <= 0, fix)
        arrays = [np.log(array) for array in arrays]
    return ParsedLimits(*(pd.DataFrame(x, frame.index, frame.columns) for x in arrays))


def _with_stated(given: Array, values: Array, sides: Array, side: int) -> Array:
    """A cell without a limit of its own has its feature's widest, unless its value reaches that."""
    own = np.where(sides == side, values, given)
    widest = side * np.fmax.reduce(side * own, initial=np.nan)
    return np.where(np.isnan(own) & ~(side * values >= side * widest), widest, own)


def _cells(title: str, frame: pd.DataFrame, decimal: str | None) -> tuple[Array, Array]:
    """Each cell's number, or NaN, and its side."""
    cells = frame.to_numpy(dtype=object, copy=True)
    is_number = np.vectorize(lambda x: isinstance(x, numbers.Real), otypes=[bool])(cells)
    is_text = ~is_number & ~pd.isna(cells)
    values = np.where(is_number, cells, np.nan).astype(float)
    sides = np.zeros(cells.shape, dtype=int)
    texts, which = np.unique(cells[is_text].astype(str), return_inverse=True)

    def refuse(by_text: list[bool], why: str) -> None:
        flags = np.zeros(cells.shape, dtype=bool)
        flags[is_text] = np.array(by_text, dtype=bool)[which]
        _refuse(title, frame, flags, why)

    read = [_entry(text) for text in texts]
    unreadable = "which is no number, limit or missing value. Rewrite it, without any unit."
    refuse([entry is None for entry in read], unreadable)
    entries = [entry for entry in read if entry is not None]
    signs = [decimal or _decimal_sign(entry.digits) for entry in entries]
    shown = {sign for sign, x in zip(signs, entries, strict=True) if sign and sign in x.digits}
    in_values = {sign for sign, x in zip(signs, entries, strict=True) if sign and not x.side}
    for i in (i for i, sign in enumerate(signs) if sign is None):
        if "." in entries[i].digits and ("." in shown or "," not in shown & in_values):
            signs[i] = "."
        elif "," in entries[i].digits and len(shown) == 1:
            (signs[i],) = shown
    refuse([sign is None for sign in signs], "which can be read in two ways. Give decimal=.")
    found = [_number(x.digits, str(sign)) for x, sign in zip(entries, signs, strict=True)]
    refuse([number is None for number in found], unreadable)
    values[is_text] = np.array(found, dtype=float)[which]
    sides[is_text] = np.array([entry.side for entry in entries], dtype=int)[which]
    return values, sides


def _entry(text: str) -> Entry | None:
    text = "".join(unicodedata.normalize("NFKC", text).lower().split()).replace("\u2212", "-")
    if text in _MISSING:
        return Entry(0, "")
    for side, words in ((-1, _BELOW), (1, _ABOVE)):
        if words.fullmatch(text):
            return Entry(side, "")
    stated = _STATED.fullmatch(text)
    if stated is None:
        return None
    return Entry(0 if stated[1] is None else -1 if stated[1][0] in "<≤" else 1, stated[2])


def _decimal_sign(digits: str) -> str | None:
    """As far as this number alone shows it; empty if it has no separator at all."""
    separators = [character for character in digits if character in ".,"]
    if not separators:
        return ""
    if _AMBIGUOUS.fullmatch(digits):
        return None
    last = separators[-1]
    return last if separators.count(last) == 1 else ".,".replace(last, "")


def _number(digits: str, decimal: str) -> float | None:
    if not digits:
        return np.nan
    decimal = decimal or "."
    thousands = ".,".replace(decimal, "")
    whole, _, fraction = digits.partition(decimal)
    if thousands in whole and not re.fullmatch(rf"[-+]?[1-9]\d?\d?(\{thousands}\d{{3}})+", whole):
        return None
    try:
        return float(whole.replace(thousands, "") + f".{fraction}" * bool(fraction))
    except ValueError:
        return None


def _given(name: str, limits: Any, frame: pd.DataFrame) -> Array:
    if limits is None or isinstance(limits, numbers.Real):
        return np.full(frame.shape, np.nan if limits is None else float(limits))
    if isinstance(limits, dict):
        limits = pd.Series(limits)
    if not isinstance(limits, pd.Series | pd.DataFrame):
        raise TypeError(
            f"{name} must be a number, a Series by feature or a DataFrame by cell; got "
            f"{type(limits).__name__}."
        )
    features = limits.axes[-1]
    if not features.isin(frame.columns).all():
        unknown = listing(features[~features.isin(frame.columns)])
        raise ValueError(f"{name} names {unknown}, and the table has {listing(frame.columns)}.")
    if isinstance(limits, pd.Series):
        return np.broadcast_to(limits.reindex(frame.columns).to_numpy(float), frame.shape)
    if not frame.index.isin(limits.index).all():
        absent = listing(frame.index[~frame.index.isin(limits.index)])
        raise ValueError(f"{name} has no row for {absent}. Add those, with NaN for no limit.")
    return np.asarray(limits.reindex_like(frame).to_numpy(float))


def _refuse(title: str, frame: pd.DataFrame, cells: Array, why: str) -> None:
    if cells.any():
        i, j = np.argwhere(cells)[0]
        raise ValueError(
            f"{title} has {quote(frame.iloc[i, j])} at subject {quote(frame.index[i])}, feature "
            f"{quote(frame.columns[j])}, {why}"
        )
