"""Tables and columns that go with the blocks, such as covariates and outcomes, matched to rows."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from pmjive.data.reading.containers import as_pandas, lacks_index
from pmjive.data.reading.tables import checked_labels, plain_index, without_blank_rows
from pmjive.data.subjects import matching
from pmjive.data.subjects.matching import Roster
from pmjive.support.messages import DataWarning, count, listing, quote, warn


def rows_for_all(table: Any, subjects: Roster, title: str) -> pd.DataFrame:
    """One row of a table that came along with the blocks, for each of their subjects."""
    frame, roster = _read(table, title, subjects)
    rows = matching.locate(subjects, roster)
    if (rows < 0).any():
        absent = subjects.labels[rows < 0]
        number, reason = matching.near_misses(subjects.labels, roster.labels)
        fix = f"The labels {reason}" if number else "Add their rows, or drop them from the blocks."
        raise ValueError(
            f"{title} has no row for {count(len(absent), 'subject')}: {listing(absent)}. {fix}"
        )
    _warn_of_doubt(subjects, roster)
    return frame.iloc[rows].set_axis(subjects.labels)


def rows_for_some(table: Any, subjects: Roster, title: str) -> pd.DataFrame:
    """The rows of a table that may lack some subjects, for those subjects that it has."""
    frame, roster = _read(table, title, subjects)
    may_number_rows = frame.index.dtype.kind in "iu" and frame.index.is_unique
    if not subjects.labelled and may_number_rows and not (roster.of_people or lacks_index(table)):
        subjects, roster = _after_arrays(subjects, Roster(title, frame.index))
    rows = matching.locate(subjects, roster)
    if (rows < 0).all():
        number, reason = matching.near_misses(subjects.labels, roster.labels)
        raise ValueError(
            f"{title} has none of the subjects, such as {listing(subjects.labels[:2])}, in its "
            + (f"index. The labels {reason}" if number else "index; use set_index.")
        )
    _warn_of_doubt(subjects, roster)
    return frame.iloc[rows[rows >= 0]].set_axis(subjects.labels[rows >= 0])


def column(
    given: Any, subjects: Roster, title: str, *, required: bool, advice: str = ""
) -> pd.Series:
    """A value for each row, from a Series, a dict, an array, or the name of a level of the index.

    Unless every row is `required`, those that a Series lacks get NaN. `advice` ends the message
    that refuses a wrong shape.
    """
    labels = subjects.labels
    if isinstance(given, dict):
        given = pd.Series(given)
    converted = as_pandas(given)
    if isinstance(converted, pd.DataFrame) and converted.shape[1] != 1:
        raise ValueError(f"{title} must be one column; got {listing(converted.columns)}.{advice}")
    if isinstance(converted, pd.Series | pd.DataFrame):
        matched = (rows_for_all if required else rows_for_some)(given, subjects, title)
        name = converted.name if isinstance(converted, pd.Series) else converted.columns[0]
        return matched.iloc[:, 0].reindex(labels).rename(name)
    if isinstance(converted, Hashable) and not isinstance(converted, tuple | range):
        return pd.Series(level(converted, labels, title), labels, name=converted)
    is_list_of_labels = isinstance(converted, list) and all(
        isinstance(value, Hashable) for value in converted
    )
    shape = (len(converted),) if is_list_of_labels else np.shape(converted)
    if shape != (len(labels),):
        raise ValueError(
            f"{title} has the shape {shape} for {count(len(labels), 'row')}; give one value for "
            f"each row, as a Series with the blocks' index.{advice}"
        )
    return pd.Series(converted).set_axis(labels)


def level(name: Any, labels: pd.Index, title: str) -> list[Any]:
    """The values of one level of a MultiIndex, whose labels are tuples here."""
    if not isinstance(labels[0], tuple):
        raise ValueError(
            f"{title}={quote(name)} would name a level of a MultiIndex, and the subjects have a "
            "plain index. Give a Series by subject, such as a column of your table."
        )
    names = list(labels.name) if isinstance(labels.name, tuple) else []
    if name not in names and name not in range(len(labels[0])):
        raise ValueError(
            f"The subjects' index has no level {quote(name)}; it has "
            f"{listing(names or range(len(labels[0])))}."
        )
    position = names.index(name) if name in names else name
    return [label[position] for label in labels]


def _warn_of_doubt(subjects: Roster, table: Roster) -> None:
    matching.warn_of([matching.doubt(subjects, table)])


def _after_arrays(subjects: Roster, table: Roster) -> tuple[Roster, Roster]:
    """An integer index may be the arrays' row numbers, or be left over from some other table."""
    index = table.labels
    positions = subjects.labels
    if len(index) == len(positions):
        if not index.equals(positions) and index.isin(positions).all():
            warn(
                f"The fit was to arrays, so the rows of {table.title} are matched by position, "
                "and its shuffled index is not read. If that index numbers the arrays' rows, call "
                "sort_index() first; if not, reset_index(drop=True) silences this.",
                DataWarning,
            )
    elif index.isin(positions).all() or positions.isin(index).all():
        warn(
            f"The fit was to arrays of {len(positions)} rows and {table.title} has {len(index)}, "
            "so its index is read as positions in the arrays. If it is left over from another "
            "table, give one row for each subject in the arrays' order, with NaN for no value.",
            DataWarning,
        )
        named = positions.rename("position")
        return Roster(subjects.title, named), Roster(table.title, index.rename("position"))
    return subjects, table


def _read(table: Any, title: str, subjects: Roster) -> tuple[pd.DataFrame, Roster]:
    """The table, and what its rows are: labelled rows, people, or mere positions."""
    frame = as_pandas(table)
    if isinstance(frame, pd.Series):
        frame = frame.to_frame()
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(
            f"{title} must be a DataFrame indexed by subject; got {type(table).__name__}."
        )
    frame = without_blank_rows(frame)
    checked_labels(title, frame.columns, "column")
    positions = Roster(title, pd.RangeIndex(len(frame)), labelled=False)
    if lacks_index(table):
        return frame, positions
    if matching.names_people(subjects, Roster(title, plain_index(frame.index))):
        return frame, Roster(title, checked_labels(title, frame.index, "subject"), of_people=True)
    if not subjects.labelled:
        return frame, positions
    labels = checked_labels(title, frame.index, "subject")
    return frame, Roster(title, matching.with_levels_of(subjects.labels, labels))
