"""The passes over the data that a model starts with."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pmjive.data.preprocessing.steps import Regression, regress
from pmjive.data.reading.rows import Rows, RowSummary
from pmjive.data.statistics.streamed import add_each
from pmjive.data.subjects.cohort import Chunk, Cohort
from pmjive.support import memory
from pmjive.support.types import Array

#: The most cells of sparse or lazy blocks that are held densely.
HELD_CELLS = 2**23
# The working copies that a fit makes of the rows that it holds.
_COPIES = 5


class Gathered(NamedTuple):
    rows: Rows | None  # None if they would be too many to hold
    regression: Regression
    present: Array  # (subject, block): observed cells


class _TooManyRows(Exception):
    """Subjects with patterns of their own have filled the room."""


def gather(cohort: Cohort, *, hold: bool = True) -> Gathered:
    """Summarise the data in one pass if the summary is small enough, or else learn to stream it."""
    n, p = cohort.shape
    room = n * p if cohort.dense and memory.fits(_COPIES * n * p) else HELD_CELLS
    if hold and min(n, 2 * p) * p <= room:
        at_once = max(cohort.chunk_rows, 2 * p)
        try:
            summary, present = cohort.total(
                partial(_summarise, cohort.slices), partial(_add, room), at_once
            )
        except _TooManyRows:
            pass
        else:
            with np.errstate(over="ignore", invalid="ignore"):
                rows = summary.rows()
            del summary
            return Gathered(rows, regress(lambda function: function(rows)), np.concatenate(present))
    total = partial(cohort.total, threads=not hold)
    present = total(partial(_on_rows, partial(_present, cohort.slices)))
    regression = regress(lambda function: total(partial(_on_rows, function), add_each))
    return Gathered(None, regression, np.concatenate(present))


def _rows(chunk: Chunk) -> Rows:
    with np.errstate(over="ignore", invalid="ignore"):
        return Rows.of_subjects(chunk.values, chunk.design)


def _on_rows(function: Callable[[Rows], Any], chunk: Chunk) -> Any:
    return function(_rows(chunk))


def _present(slices: list[slice], rows: Rows) -> list[Array]:
    by_pattern = np.column_stack([rows.observed[:, part].sum(axis=1) for part in slices])
    return [by_pattern.astype(np.int32)[rows.pattern]]


def _summarise(slices: list[slice], chunk: Chunk) -> tuple[RowSummary, list[Array]]:
    rows = _rows(chunk)
    with np.errstate(over="ignore", invalid="ignore"):
        return RowSummary.of(rows), _present(slices, rows)


def _add(room: int, a: tuple[RowSummary, list[Array]], b: tuple[RowSummary, list[Array]]) -> Any:
    summary = a[0] + b[0]
    if summary.cells > 4 * room:
        raise _TooManyRows
    return summary, a[1] + b[1]
