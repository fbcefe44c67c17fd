"""Survival beside repeated visits: which clock its times are on, and whose its events are.

A long table can hold a person's survival in several ways. Each is turned into the one form that
the model takes: the time that is left after each row's visit, and whether it ends in the event.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pmjive.data.reading.survival import FIRST_VISIT, OWN_VISIT
from pmjive.data.subjects.visits import Visits
from pmjive.support.messages import DataWarning, count, listing, quote, warn
from pmjive.support.types import Array

# Times that differ by this share of the longest are equal: single precision keeps seven digits.
_ROUNDING = 1e-6
# A change of clocks adds or takes an hour, in days.
_HOUR = 1 / 24
# A time on the visits' own clock is worth a warning if the first visits lie this far along it.
_LATE_START = 0.1
# Days in place of years make a time 365 times too long. Real follow-up is seldom a third of that.
_OTHER_UNIT = 100
# Times from each visit to a recurring event rise as often as they fall; stop times always rise.
_RISING = 0.9
# Start times and visits' times may be rounded differently, but not by this share of the follow-up.
_SAME_CLOCK = 0.05


class FollowUp(NamedTuple):
    """The survival columns by row, NaN where unknown, beside the rows' visits."""

    time: Array
    event: Array
    visits: Visits
    in_days: bool  # whether the visits' times are dates or durations

    @property
    def table(self) -> pd.DataFrame:
        """The rows, each person's in order of time."""
        columns = {"person": self.visits.person, "elapsed": self.visits.elapsed}
        table = pd.DataFrame(columns | {"time": self.time, "event": self.event})
        return table.sort_values(["person", "elapsed"], kind="stable")

    @property
    def tolerance(self) -> float:
        """How far two times that stand for the same moment can lie apart."""
        rounding = _ROUNDING * float(np.nanmax(self.time, initial=0))
        return rounding + _HOUR * self.in_days

    def people(self, positions: pd.Index | pd.Series) -> str:
        return listing(self.visits.people[np.unique(positions)], 3)


def on_one_clock(given: FollowUp, start: Array | None, origin: str | None) -> tuple[FollowUp, bool]:
    """With each row's whole outcome, and whether the times run from each person's first visit."""
    if start is not None:
        return _of_each_person(_from_intervals(given, start)), True
    if _runs_from_first_visit(given, origin):
        return _of_each_person(given), True
    return _with_common_end(given), False


def time_left(follow_up: FollowUp, given: Array, rows: pd.Index) -> Array:
    """After each visit, for times from the first; NaN for a visit after the end.

    Such a visit is named if it was `given` a time of its own.
    """
    time = follow_up.time
    tolerance = follow_up.tolerance
    whole_days = np.nanmax(np.abs(time - time.round()), initial=0) <= tolerance
    if follow_up.in_days and whole_days:  # a visit's hour says nothing against such a time
        tolerance = 1 - _HOUR / 2
    left = time - follow_up.visits.elapsed
    late = left < -tolerance
    named = rows[late & given]
    if len(named):
        warn(
            f"{count(len(named), 'visit')} came after the person's survival time had ended, such "
            f"as {quote(named[0])}, and teach nothing about it. Check that the two times have one "
            "unit, and that survival runs from the first visit.",
            DataWarning,
        )
    return np.where(late, np.nan, left.clip(0))


def _from_intervals(stops: FollowUp, start: Array) -> FollowUp:
    """Each person's time from the first visit, from intervals that may cut it up by visit."""
    table = stops.table.assign(start=pd.Series(start))
    end = table.groupby("person")["time"].transform("max")
    early = table[(table["event"] > 0) & (table["time"] < end - stops.tolerance)]
    if len(early):
        raise ValueError(
            f"Survival has an event before the last stop of {stops.people(early['person'])}. Drop "
            "the rows after a person's event; or if events recur, give Survival(stop - start, "
            f"event, origin={OWN_VISIT!r})."
        )
    entry = table["start"]
    if _range_by_person(table, entry).max() > 0 and table["elapsed"].any():
        entry = entry - table["elapsed"]
        mismatch = _range_by_person(table, entry)
        apart = mismatch.index[mismatch > _SAME_CLOCK * table["elapsed"].max()]
        if len(apart):
            raise ValueError(
                f"Survival's start does not keep step with time= for {stops.people(apart)}. Give "
                "each row's own visit as its start, in the unit of time=."
            )
    duration = end - entry.groupby(table["person"]).transform("min")
    return stops._replace(time=duration.sort_index().to_numpy())


def _runs_from_first_visit(follow_up: FollowUp, origin: str | None) -> bool:
    """By the stated `origin`; or else, whether each person has one time in all of their rows."""
    if origin == OWN_VISIT:
        return False
    table = follow_up.table.dropna(subset="time")
    differs = _range_by_person(table, table["time"]) > follow_up.tolerance
    timed = bool(table["elapsed"].any())
    if origin == FIRST_VISIT:
        if differs.any():
            raise _differing(follow_up, differs)
        return True
    if not differs.any():
        if timed:
            _warn_of_another_clock(follow_up, table)
        return timed or _events_agree(follow_up)
    if timed:
        _refuse_stop_times(follow_up, table)
        by_person = table.groupby("person")["time"]
        repeated = by_person.count() > 1
        # One time for everyone is a fixed horizon after each visit.
        own_times = by_person.first()[repeated & ~differs].nunique() > 1
        if own_times and differs[repeated].mean() < 0.5:
            raise _differing(follow_up, differs)
    return False


def _of_each_person(follow_up: FollowUp) -> FollowUp:
    """Give a person's one time and event to all rows up to the last that has either.

    Otherwise survival would be learnt from last visits alone, which the event itself selects.
    """
    table = follow_up.table
    by_person = table.groupby("person")
    by_visit = table.groupby(["person", "elapsed"])["event"].max().dropna()
    undone = by_visit.index[by_visit.groupby("person").diff() < 0].get_level_values("person")
    if len(undone):
        raise ValueError(
            f"Survival has one time for {follow_up.people(undone)}, but an event that a later row "
            "takes back. Put the event on all of a person's rows or on the last row; or if each "
            f"row has its own, give origin={OWN_VISIT!r}."
        )
    has_either = table[["time", "event"]].notna().any(axis=1)
    last = table["elapsed"].where(has_either).groupby(table["person"]).transform("max")
    followed = table["elapsed"] <= last
    time, event = (
        by_person[name].transform("max").where(followed).sort_index().to_numpy()
        for name in ("time", "event")
    )
    return follow_up._replace(time=time, event=event)


def _with_common_end(follow_up: FollowUp) -> FollowUp:
    """Where the times from all of a person's visits end at one moment, so does an event."""
    table = follow_up.table
    ends = _range_by_person(table, table["time"] + table["elapsed"])
    if not table["elapsed"].any() or ends.max() > follow_up.tolerance:
        return follow_up
    event = table.groupby("person")["event"].transform("max").where(table["time"].notna())
    return follow_up._replace(event=event.sort_index().to_numpy())


def _range_by_person(table: pd.DataFrame, values: pd.Series) -> pd.Series:
    by_person = values.groupby(table["person"])
    return by_person.max() - by_person.min()


def _differing(follow_up: FollowUp, differs: pd.Series) -> ValueError:
    return ValueError(
        f"Survival's time differs between a person's rows for {int(differs.sum()):,} of "
        f"{len(differs):,} people: {follow_up.people(differs.index[differs])}. A time from the "
        "first visit is the same in all of them, so correct those; or if each runs from its own "
        f"visit, give origin={OWN_VISIT!r}."
    )


def _events_agree(follow_up: FollowUp) -> bool:
    """Without visits' times, there is no last row that could hold a person's event."""
    table = follow_up.table
    differs = _range_by_person(table, table["event"]) > 0
    if differs.any():
        warn(
            "Survival's time is the same in a person's rows and its event is not, as for "
            f"{follow_up.people(differs.index[differs])}, so each row is taken to have its own. If "
            f"an event on the last row is the person's, give origin={FIRST_VISIT!r}; if not, "
            f"origin={OWN_VISIT!r} silences this.",
            DataWarning,
        )
    return not differs.any()


def _refuse_stop_times(follow_up: FollowUp, table: pd.DataFrame) -> None:
    steps = table.groupby("person")["time"].diff().dropna()
    if (steps > follow_up.tolerance).mean() > _RISING:
        raise ValueError(
            "Survival's time rises from visit to visit within people, like the stop column of a "
            "table of intervals. If it is one, give Survival(stop, event, start=start). If each "
            f"time runs from its own visit, give origin={OWN_VISIT!r}."
        )


def _warn_of_another_clock(follow_up: FollowUp, table: pd.DataFrame) -> None:
    """Warn of times that look like ages or study times, or like another unit."""
    start = follow_up.visits.start[table.index]
    silence = f"If it runs from the first visit as it is, origin={FIRST_VISIT!r} silences this."
    after_every_visit = (table["time"] >= start + table["elapsed"] - follow_up.tolerance).all()
    starts_late = start.mean() > _LATE_START * table["time"].mean()
    if after_every_visit and starts_late and not follow_up.in_days:
        warn(
            "Survival's time is read as running from each person's first visit, but it lies beyond "
            "all of their visits on the clock of time=, as an age at the event would. If it is on "
            f"that clock, give the visits' times as Survival's start= too. {silence}",
            DataWarning,
        )
    elif table["time"].median() > _OTHER_UNIT * table["elapsed"].max():
        warn(
            f"Survival's time is typically {table['time'].median():.4g}, and no visit comes more "
            f"than {table['elapsed'].max():.4g} after the first. Check that it has the unit of "
            f"time=. {silence}",
            DataWarning,
        )
