"""Survival times with right censoring, as people have them."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmjive.data.reading import dates
from pmjive.data.reading.hints import misread_numbers
from pmjive.data.reading.tables import holds_numbers
from pmjive.support.messages import listing, quote
from pmjive.support.types import Array

_HAPPENED = "1 true t yes y event dead deceased died death relapse relapsed recurred progressed"
_CENSORED = "0 false f no n none censored censor alive living survived"
_WORDS = dict.fromkeys(_HAPPENED.split(), 1.0) | dict.fromkeys(_CENSORED.split(), 0.0)


@dataclass(frozen=True, eq=False)
class Survival:
    """An outcome that is the time to an event, for `ProJIVE`'s `outcome`.

    Parameters
    ----------
    time : Series or array
        Until the event, or the end of follow-up: numbers in any unit, or durations, which are read
        as days. With repeated visits, a time that is the same in all of a person's rows runs from
        the first visit, in the unit of the visits' times; any other runs from its own visit.
    event : Series or array
        Whether the event was seen: booleans, 1 and 0, or words such as "dead" and "alive". For
        other codes, say which one it is, as in ``status == 2``.

    Examples
    --------
    >>> import pmjive as pj
    >>> pj.Survival([12, 30, 7], ["dead", "alive", "dead"])
    Survival of 3 rows
    """

    time: Any
    event: Any

    def __repr__(self) -> str:
        return f"Survival of {np.size(self.time):,} rows"


def times(column: pd.Series) -> Array:
    known = column.dropna()
    if dates.is_native(known) and pd.Series(known.tolist()).dtype.kind == "m":
        column = dates.days(column, dates.NATIVE)
    elif dates.is_native(known):
        raise ValueError("Survival's time holds dates; subtract the date at which each began.")
    elif not holds_numbers(column.astype(object)):
        fix = misread_numbers(column.astype(object)) or "Give numbers or durations."
        raise ValueError(f"Survival's time holds text, such as {quote(known.iloc[0])}. {fix}")
    values: Array = column.astype(object).where(column.notna(), np.nan).to_numpy(dtype=float)
    if (wrong := (values < 0) | np.isinf(values)).any():
        raise ValueError(
            f"Survival's time is negative or infinite for {listing(column.index[wrong])}. Correct "
            "it, or use NaN if it is unknown."
        )
    return values


def events(column: pd.Series) -> Array:
    """1 for an event, 0 for censoring and NaN for neither."""
    known = column.dropna().astype(object)
    if holds_numbers(known):
        keys = known.astype(float).map("{:g}".format)
    else:  # cBioPortal writes "1:DECEASED"
        keys = (
            known.astype(str).str.strip().str.lower().str.replace(r"^([01]):.*", r"\1", regex=True)
        )
    found, distinct = keys.map(_WORDS), listing(sorted(known.unique(), key=str))
    if keys.nunique() > 2:
        raise ValueError(
            f"Survival's event has {keys.nunique()} values, {distinct}. Say which is the event, as "
            f"in event=status == {quote(max(known, key=str))}; the others then count as censored."
        )
    if found.hasnans:
        coding = " R codes censoring as 1 and the event as 2, but others do not." * (
            "2" in set(keys)
        )
        raise ValueError(
            f"Survival's event holds {distinct}, and it is not clear which is the event.{coding} "
            f"Say so, as in event=status == {quote(max(known, key=str))}."
        )
    values = np.full(len(column), np.nan)
    values[column.notna().to_numpy()] = found
    return values
