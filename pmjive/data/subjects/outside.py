"""Tables that go with the blocks, such as covariates and outside variables, matched to subjects."""

from typing import Any

import pandas as pd
import xarray as xr

from pmjive.data.reading.tables import checked_labels, from_polars, without_blank_rows
from pmjive.data.subjects import matching
from pmjive.data.subjects.matching import Roster
from pmjive.support.messages import DataWarning, count, listing, warn


def as_pandas(table: Any) -> Any:
    """A one-dimensional DataArray or a polars object as its pandas twin; the rest as it is."""
    if isinstance(table, xr.DataArray) and table.ndim == 1:
        return table.to_series()
    return from_polars(table)


def rows_for_all(table: Any, subjects: Roster, title: str) -> pd.DataFrame:
    """One row of a table that came along with the blocks, for each of their subjects."""
    frame, roster = _read(table, title, subjects.labelled)
    rows = matching.locate(subjects, roster)
    if (rows < 0).any():
        absent = subjects.labels[rows < 0]
        number, reason = matching.near_misses(subjects.labels, roster.labels)
        fix = f"The labels {reason}" if number else "Add their rows, or drop them from the blocks."
        raise ValueError(
            f"{title} has no row for {count(len(absent), 'subject')}: {listing(absent)}. {fix}"
        )
    matching.warn_of([matching.doubt(subjects, roster)])
    return frame.iloc[rows].set_axis(subjects.labels)


def rows_for_some(table: Any, subjects: Roster, title: str) -> pd.DataFrame:
    """The rows of a table that is given after the fit, for those subjects that it has."""
    frame, roster = _read(table, title, subjects.labelled)
    if not subjects.labelled and frame.index.dtype.kind in "iu" and frame.index.is_unique:
        subjects, roster = _after_arrays(subjects, Roster(title, frame.index))
    rows = matching.locate(subjects, roster)
    if (rows < 0).all():
        number, reason = matching.near_misses(subjects.labels, roster.labels)
        raise ValueError(
            f"{title} has none of the subjects, such as {listing(subjects.labels[:2])}, in its "
            + (f"index. The labels {reason}" if number else "index; use set_index.")
        )
    matching.warn_of([matching.doubt(subjects, roster)])
    return frame.iloc[rows[rows >= 0]].set_axis(subjects.labels[rows >= 0])


def _after_arrays(subjects: Roster, table: Roster) -> tuple[Roster, Roster]:
    """An integer index may be the arrays' row numbers, or be left over from some other table."""
    index, positions = table.labels, subjects.labels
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


def _read(table: Any, title: str, by_label: bool) -> tuple[pd.DataFrame, Roster]:
    table = as_pandas(table)
    if isinstance(table, pd.Series):
        table = table.to_frame()
    if not isinstance(table, pd.DataFrame):
        raise TypeError(
            f"{title} must be a DataFrame indexed by subject; got {type(table).__name__}."
        )
    table = without_blank_rows(table)
    checked_labels(title, table.columns, "column")
    if not by_label:
        return table, Roster(title, pd.RangeIndex(len(table)), labelled=False)
    return table, Roster(title, checked_labels(title, table.index, "subject"))
