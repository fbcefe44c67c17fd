"""Survival times with right censoring, as people have them."""

import re
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
import pandas as pd

from pmjive.data.reading import dates
from pmjive.data.reading.hints import misread_numbers
from pmjive.data.reading.tables import holds_numbers
from pmjive.support.messages import DataWarning, check_choice, listing, quote, warn
from pmjive.support.types import Array

FIRST_VISIT = "first visit"
OWN_VISIT = "own visit"

#: Answers whose meaning depends on the question, and words that say what happened.
_FLAGS = dict.fromkeys(["1", "true", "t", "yes", "y"], 1.0)
_FLAGS |= dict.fromkeys(["0", "false", "f", "no", "n"], 0.0)
_HAPPENED = "event dead deceased died death relapse relapsed recurred progressed"
_CENSORED = "none censored censor alive living survived"
_WORDS = dict.fromkeys(_HAPPENED.split(), 1.0) | dict.fromkeys(_CENSORED.split(), 0.0)
_NAMED_FOR_CENSORING = re.compile(
    r"(?<!un)(?<!not_)(?<!li)cens(?!us)|cnsr|alive|living|survived|event.?free", re.IGNORECASE
)


@dataclass(frozen=True, eq=False)
class Survival:
    """An outcome that is the time to an event, for `ProJIVE`'s `outcome`.

    Parameters
    ----------
    time : Series or array
        Until the event, or the end of follow-up: numbers in any unit, or durations, which are read
        as days. With repeated visits it has the unit of the visits' times.
    event : Series or array
        Whether the event was seen: booleans, 1 and 0, or words such as "dead" and "alive". For
        other codes, say which one it is, as in ``status == 2``. A person's event may stand on
        all of their rows, or on the last alone.
    censored : Series or array, optional
        In place of `event`: whether follow-up ended without it, as in a column ``CNSR``.
    start : Series or array, optional
        When follow-up began, where `time` is a moment and not a length: an age, a date, or the
        stop of an interval. With repeated visits, give each row's own visit or the person's first.
    origin : {"first visit", "own visit"}, optional
        With repeated visits, what `time` runs from. By default that is the first visit if each
        person has one time in all of their rows, and otherwise each row's own.

    Examples
    --------
    >>> import pmjive as pj
    >>> pj.Survival([12, 30, 7], ["dead", "alive", "dead"])
    Survival of 3 rows
    >>> pj.Survival([71.5, 80.2], censored=[0, 1], start=[70.0, 74.1])
    Survival of 2 rows
    """

    time: Any
    event: Any = None
    _: KW_ONLY
    censored: Any = None
    start: Any = None
    origin: str | None = None

    def __post_init__(self) -> None:
        if (self.event is None) == (self.censored is None):
            raise TypeError("Survival needs either event or censored=, and not both.")
        if self.origin is not None:
            check_choice("origin", self.origin, (FIRST_VISIT, OWN_VISIT))
            if self.start is not None:
                raise ValueError("start= already says where follow-up began; leave origin= out.")

    def __repr__(self) -> str:
        return f"Survival of {np.size(self.time):,} rows"


def from_records(records: Array) -> Survival:
    """scikit-survival's outcome: a structured array of a boolean event and then a time."""
    names = records.dtype.names or ()
    if len(names) != 2 or records[names[0]].dtype != bool:
        raise ValueError(
            f"outcome is a structured array with the fields {listing(names)}. Give one of them; or "
            "for a time and an event, pj.Survival(time, event)."
        )
    return Survival(records[names[1]], records[names[0]])


def times(column: pd.Series) -> Array:
    """Lengths of time as numbers, NaN where unknown."""
    if dates.is_native(column) and not dates.holds_durations(column):
        raise ValueError(
            "Survival's time holds dates; subtract the date at which each began, or give that as "
            "start=."
        )
    values = _numbers(column, "time")
    _check_lengths(values, column.index, "is negative or infinite")
    return values


def intervals(start: pd.Series, stop: pd.Series) -> tuple[Array, Array]:
    """Two moments on one clock, as numbers."""
    kinds = [(dates.is_native(x), dates.holds_durations(x)) for x in (start, stop)]
    if kinds[0] != kinds[1]:
        raise ValueError(
            "Survival's start and time must be of one kind: both numbers, both dates or both "
            "durations."
        )
    first = _numbers(start, "start")
    last = _numbers(stop, "time")
    _check_lengths(last - first, stop.index, "is infinite or comes before its start")
    return first, last


def events(column: pd.Series) -> Array:
    """1 for an event, 0 for censoring and NaN for neither."""
    values, are_flags = _read_status(column, "event", flag_means_event=True)
    if are_flags and _NAMED_FOR_CENSORING.search(str(column.name)):
        warn(
            f"Survival's event is the column {quote(column.name)}, whose name suggests that it "
            "marks censoring, but 1 or true is read as the event. If it does mark censoring, give "
            "it as censored=. If not, rename it to silence this.",
            DataWarning,
        )
    return values


def events_of_censoring(column: pd.Series) -> Array:
    """The same from a column that says who was censored."""
    return _read_status(column, "censored", flag_means_event=False)[0]


def _numbers(column: pd.Series, part: str) -> Array:
    if dates.is_native(column):
        column = dates.days(column, dates.NATIVE)
    elif not holds_numbers(column.astype(object)):
        fix = misread_numbers(column.astype(object)) or "Give numbers or durations."
        example = quote(column.dropna().iloc[0])
        raise ValueError(f"Survival's {part} holds text, such as {example}. {fix}")
    values: Array = column.astype(object).where(column.notna(), np.nan).to_numpy(dtype=float)
    return values


def _check_lengths(lengths: Array, rows: pd.Index, fault: str) -> None:
    wrong = (lengths < 0) | np.isinf(lengths)
    if wrong.any():
        raise ValueError(
            f"Survival's time {fault} for {listing(rows[wrong])}. Correct it, or use NaN if it is "
            "unknown."
        )


def _read_status(column: pd.Series, part: str, flag_means_event: bool) -> tuple[Array, bool]:
    """The events, and whether the column had only flags, which do not say what they mean."""
    known = column.dropna().astype(object)
    if holds_numbers(known):
        keys = known.astype(float).map("{:g}".format)
    else:  # cBioPortal writes "1:DECEASED"
        text = known.astype(str).str.strip().str.lower()
        keys = text.str.replace(r"^([01]):.*", r"\1", regex=True)
    flags = _FLAGS if flag_means_event else {key: 1 - flag for key, flag in _FLAGS.items()}
    read = keys.map(flags | _WORDS)
    distinct = listing(sorted(known.unique(), key=str))
    if keys.nunique() > 2:
        raise ValueError(
            f"Survival's {part} has {keys.nunique()} values, {distinct}. Say which is the event, "
            f"as in event={_example(known, read, flag_means_event)}; the others then count as "
            "censored."
        )
    if read.hasnans:
        coding = ""
        if "2" in set(keys):
            coding = " R codes censoring as 1 and the event as 2, but others do not."
        raise ValueError(
            f"Survival's {part} holds {distinct}, and it is not clear which is the event.{coding} "
            f"Say so, as in event={_example(known, read, flag_means_event)}."
        )
    values = np.full(len(column), np.nan)
    values[column.notna().to_numpy()] = read
    return values, bool(keys.isin(list(_FLAGS)).all())


def _example(known: pd.Series, read: pd.Series, flag_means_event: bool) -> str:
    """How to pick out the event. A word is offered only if it is known to mean one."""
    if holds_numbers(known):
        return f"status == {quote(max(known) if flag_means_event else min(known))}"
    happened = sorted(known[read == 1].unique(), key=str)
    if len(happened) > 1:
        return f"status.isin([{listing(happened)}])"
    return f"status == {quote(happened[0]) if happened else '<the value that means the event>'}"
