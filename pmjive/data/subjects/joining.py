"""Match the subjects of several blocks by label."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from pmjive.data.reading.containers import as_pandas, lacks_index
from pmjive.data.reading.tables import Table, plain_index
from pmjive.data.subjects import matching, outside, visits
from pmjive.data.subjects.matching import Roster, doubt, near_misses, warn_of
from pmjive.support.messages import DataWarning, count, listing, quote, warn

_TITLE = "The blocks"


def join(
    tables: Sequence[Table], person: Any, *, linked: bool = False
) -> tuple[list[Table], Roster]:
    """The blocks, each labelled by row, and all of their rows.

    With `person`, a block that is labelled by person is copied to each of a person's rows.
    Otherwise the blocks may have to be `linked` through common subjects.
    """
    tables = _with_levels_alike(tables)
    if person is None:
        if linked:
            check_connected(tables)
        return tables, _union_of_subjects(tables)
    of_people = _labelled_by_person(tables, person)
    by_row = [table for table, flag in zip(tables, of_people, strict=True) if not flag]
    _check_levels(by_row)
    subjects = _union_of_subjects(by_row)
    subjects = subjects._replace(person=visits.column(person, subjects, "person"))
    pairs = zip(tables, of_people, strict=True)
    return [_for_each_row(table, subjects) if flag else table for table, flag in pairs], subjects


def _with_levels_alike(tables: Sequence[Table]) -> list[Table]:
    """With the levels of each MultiIndex in the order of the first."""
    reference = next((table.subjects for table in tables if _has_levels(table)), None)
    return [
        replace(table, subjects=matching.with_levels_of(reference, table.subjects))
        if _has_levels(table)
        else table
        for table in tables
    ]


def _has_levels(table: Table) -> bool:
    return table.subjects is not None and isinstance(table.subjects[0], tuple)


def _labelled_by_person(tables: Sequence[Table], person: Any) -> list[bool]:
    """Each block is judged against the rows of the longest, and their people."""
    longest = max(tables, key=lambda table: (_has_levels(table), table.matrix.shape[0]))
    rows = longest.roster._replace(person=_people_of(longest, person))
    return [
        table is not longest
        and table.subjects is not None
        and matching.names_people(rows, table.roster)
        for table in tables
    ]


def _people_of(table: Table, person: Any) -> pd.Series | None:
    """The people of one block's rows, if they can be known before the blocks are joined."""
    if table.subjects is None:
        return None
    values = as_pandas(pd.Series(person) if isinstance(person, dict) else person)
    if isinstance(values, pd.DataFrame):
        values = values.iloc[:, 0]
    if isinstance(values, pd.Series) and not lacks_index(person):
        labels = matching.with_levels_of(table.subjects, plain_index(values.index))
        return values[labels.isin(table.subjects)].dropna()
    if isinstance(values, str | int) or len(np.atleast_1d(values)) == len(table.subjects):
        return outside.column(person, table.roster, "person", required=True)
    return None


def _check_levels(tables: Sequence[Table]) -> None:
    plain = [table for table in tables if table.subjects is not None and not _has_levels(table)]
    if plain and any(map(_has_levels, tables)):
        raise ValueError(
            f"{plain[0].title} has a plain index, with labels such as "
            f"{listing(plain[0].roster.labels[:2])}, beside blocks with a MultiIndex. Give it "
            "their index, or label its rows as person= labels the people."
        )


def _for_each_row(table: Table, subjects: Roster) -> Table:
    """A block of people, with each person's values in all of that person's rows."""
    people = table.roster._replace(of_people=True)
    rows = matching.locate(subjects, people)
    warn_of([doubt(subjects, people)])
    unseen = people.labels.delete(np.unique(rows[rows >= 0]))
    if len(unseen):
        warn(
            f"{table.title} is labelled by person, and its {count(len(unseen), 'row')} for "
            f"{listing(unseen)} went unused, since those people have no row in the other blocks.",
            DataWarning,
        )
    return replace(table, matrix=table.matrix[rows[rows >= 0]], subjects=subjects.labels[rows >= 0])


def _union_of_subjects(tables: Sequence[Table]) -> Roster:
    """Every subject, in order of first appearance."""
    indexes = [table.subjects for table in tables if table.subjects is not None]
    alike = all(index.equals(indexes[0]) for index in indexes[1:])
    if len(indexes) < len(tables):
        _check_positional(tables, alike)
    if not indexes:
        return tables[0].roster._replace(title=_TITLE)
    if alike:
        return Roster(_TITLE, indexes[0])
    warn_of(
        (message := doubt(a.roster, b.roster)) and message + _all_transposed(tables)
        for a, b in combinations(tables, 2)
    )
    joined = np.concatenate([index.astype(object).to_numpy() for index in indexes])
    if len({index.dtype for index in indexes}) == 1:
        joined = np.concatenate([index.to_numpy() for index in indexes])
    union = pd.Index(joined, dtype=joined.dtype, name=indexes[0].name).unique()
    return Roster(_TITLE, plain_index(union))


def check_connected(tables: Sequence[Table]) -> None:
    """Refuse blocks that no chain of common subjects links to the others."""
    if any(table.subjects is None for table in tables):
        return
    linked = [tables[0]]
    apart = list(tables[1:])
    while apart:
        touching = [k for k, table in enumerate(apart) if any(_overlap(table, x) for x in linked)]
        if not touching:
            raise ValueError(
                f"{apart[0].title} has no subject in common with "
                f"{listing(table.name for table in linked)}. {_why_apart(apart[0], linked[0])}"
            )
        linked.append(apart.pop(touching[0]))


def _overlap(first: Table, second: Table) -> bool:
    a = first.subjects
    b = second.subjects
    return a is not None and (a.equals(b) or bool(a.isin(b).any()))


def _why_apart(first: Table, second: Table) -> str:
    for table, other in ((first, second), (second, first)):
        features = table.features
        if features is not None and features.astype(str).isin(_text(other.subjects)).mean() > 0.5:
            return f"{table.title} looks transposed: subjects go in rows, so pass its .T."
    a = plain_index(first.subjects)
    b = plain_index(second.subjects)
    number, reason = near_misses(a, b)
    if number:
        return f"The labels {reason}"
    if isinstance(a[0], tuple) and isinstance(b[0], tuple):
        if pd.Index([label[::-1] for label in a], tupleize_cols=False).isin(b).any():
            return "Their index levels are in different orders: name them, or use reorder_levels."
        if all(
            table.features is not None and len(table.features) == 1 for table in (first, second)
        ):
            return "They look like long tables: use unstack or pivot to give each feature a column."
    return (
        f"Its labels look like {listing(a[:2])}, and those of {quote(second.name)} like "
        f"{listing(b[:2])}; index every block by the same subject labels."
        + _all_transposed([first, second])
    )


def _all_transposed(tables: Sequence[Table]) -> str:
    """Blocks whose rows differ while their columns agree probably have subjects in columns."""
    first, *others = (table.features for table in tables)
    if any(table.matrix is None for table in tables):
        return ""
    if first is None:
        agree = len({table.matrix.shape[1] for table in tables}) == 1
    else:
        agree = all(
            x is not None and x.isin(first).sum() > min(len(x), len(first)) / 2 for x in others
        )
    hint = " Their columns do agree: if those are the subjects, transpose every block with .T."
    return hint if agree else ""


def _text(labels: pd.Index | None) -> list[str]:
    return [] if labels is None else [str(label) for label in labels]


def _check_positional(tables: Sequence[Table], labels_alike: bool) -> None:
    bare = next(table for table in tables if table.subjects is None)
    if not labels_alike:
        raise ValueError(
            f"{bare.title} has no subject labels, and the labelled blocks differ in their subjects "
            "or their order, so its rows cannot be matched. Give it as a DataFrame with an index."
        )
    first = tables[0]
    for table in tables[1:]:
        (n, p) = first.matrix.shape
        (other_n, other_p) = table.matrix.shape
        if n != other_n:
            fix = "Give DataFrames indexed by subject, or add rows of NaN for absent subjects."
            fix += _all_transposed(tables)
            if n == other_p or p == other_n:
                odd = table if n == other_p else first
                fix = f"{odd.title} looks transposed: subjects go in rows, so pass its .T."
            raise ValueError(
                f"{first.title} has {n} rows and block {quote(table.name)} has {other_n}; without "
                f"subject labels, blocks must have the same number of rows. {fix}"
            )
