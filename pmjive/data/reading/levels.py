"""Binary, count and ordinal blocks as people hold them, turned into numbers and checked."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pmjive.data.reading.containers import from_other_frames, lacks_index
from pmjive.data.reading.lazy import over_rows
from pmjive.data.reading.tables import Table, dense, holds_numbers, is_lazy, read_table
from pmjive.support.messages import listing, quote
from pmjive.support.types import Array, BlockName

SUPPORTS = ("real", "binary", "count", "ordinal", "any")

_PAIRS = "no/yes n/y false/true f/t 0/1 absent/present negative/positive neg/pos"
_WORDS = {word: float(i) for pair in _PAIRS.split() for i, word in enumerate(pair.split("/"))}
_MOST_LEVELS = 30


@dataclass(frozen=True, eq=False)
class Coding:
    """How a block that is not Gaussian is read. Each tuple has an entry for every feature."""

    family: Any  # with a `support`, which is all that the data need to know of it
    #: The categories that the numbers 0, 1, ... stand for; empty for a column of numbers.
    labels: tuple[tuple[Any, ...], ...]
    levels: tuple[tuple[float, ...], ...] = ()  # of an ordinal block, in their own order
    anchors: tuple[int, ...] = ()  # of an ordinal block: the cutpoint next to the median
    exposure: str | None = None  # "given" or "total"
    typical: float = 1.0  # the exposure whose offset is 0
    shares: tuple[float, ...] = ()  # of the row total, to complete a total with missing cells
    #: The median and the standard deviation of the logarithm of the row total over the exposure,
    #: then the standard deviation of the exposure's; to know new exposures in other units.
    depths: tuple[float, ...] = ()

    @property
    def support(self) -> str:
        return str(self.family.support)


def read(name: BlockName, block: Any, family: Any) -> tuple[Table, Coding]:
    """Read a block for a model, with only the levels that it declares; `checked` finds the rest."""
    support = family.support
    by_block = {}
    declared = {}
    numbered = lacks_index(block)
    block = _as_frame(block)
    if isinstance(block, pd.DataFrame) and support in ("binary", "ordinal"):
        for j, (_, column) in enumerate(block.items()):
            by_block[j], declared[j] = _categories(name, column, support)
        block = _numbers(name, block, list(by_block.values()), support)
    table = read_table(name, block, in_passes=True)
    if numbered:
        table = replace(table, subjects=None)
    columns = range(table.matrix.shape[1])
    levels = tuple(tuple(declared.get(j, ())) for j in columns) if support == "ordinal" else ()
    return table, Coding(family, tuple(by_block.get(j, ()) for j in columns), levels)


def checked(table: Table, coding: Coding) -> Coding:
    coding = _with_levels(coding, table) if coding.support == "ordinal" else coding
    check(table, coding)
    return coding


def recoded(name: BlockName, block: Any, coding: Coding, features: pd.Index) -> Any:
    """New subjects' categories as the numbers that they were in the fit."""
    block = _as_frame(block)
    if not isinstance(block, pd.DataFrame) or coding.support not in ("binary", "ordinal"):
        return block
    positions = features.get_indexer(block.columns)
    labels = [coding.labels[j] if j >= 0 else () for j in positions]
    return _numbers(name, block, labels, coding.support)


def check(table: Table, coding: Coding) -> None:
    """Refuse a value that the family cannot have, naming its cell."""
    if coding.support in ("real", "any"):
        return
    search = partial(_first_misfit, coding.support, coding.levels)
    if sparse.issparse(table.matrix) and not coding.levels:  # zeros are always allowed
        stored = table.matrix.data[:, None]
        step = 2**20
        if not any(search(stored[i : i + step], 0) for i in range(0, len(stored), step)):
            return
    for i, j, value in filter(None, over_rows(table.matrix, search)):
        subject = i if table.subjects is None else table.subjects[i]
        feature = j if table.features is None else table.features[j]
        raise _misfit(table.name, f"{value:g}", subject, feature, _fix(coding, j))


def _first_misfit(
    support: str, levels: tuple[tuple[float, ...], ...], values: Array, start: int
) -> tuple[int, int, float] | None:
    if support == "ordinal":
        good = np.column_stack(list(map(np.isin, values.T, levels)))
        good[:, [not known for known in levels]] = True
    else:
        good = (values >= 0) & (values == np.round(values))
        good &= values <= (1 if support == "binary" else 2.0**53)
    bad = ~good & ~np.isnan(values)
    if not bad.any():
        return None
    i, j = divmod(int(bad.argmax()), bad.shape[1])
    return start + i, j, float(values[i, j])


def ranks_of(values: Array, levels: list[tuple[float, ...]]) -> Array:
    """Ordinal values as 0, 1, ... by feature; NaN stays."""
    ranks = [
        (x[:, None] == known).argmax(axis=1) for x, known in zip(values.T, levels, strict=True)
    ]
    return np.where(np.isnan(values), np.nan, np.column_stack(ranks))


def as_given(values: Array, coding: Coding) -> Array:
    """Undo the numbering of categories that are numbers themselves, such as a binary 1 and 2."""
    values = values.copy()
    for j, labels in enumerate(coding.labels):
        if labels and holds_numbers(pd.Series(labels)):
            values[:, j] = np.interp(values[:, j], range(len(labels)), labels)
    return values


def looks_like(matrix: Any) -> str:
    """The family that a sample of a block suggests, or ''."""
    if is_lazy(matrix):
        return ""
    step = matrix.shape[0] * matrix.shape[1] // 2**16 + 1
    values = np.asarray(dense(matrix[::step]), dtype=float)
    values = values[np.isfinite(values)]
    if not values.size or values.min() < 0 or (values != np.round(values)).any():
        return ""
    if values.max() <= 1:
        return "bernoulli"
    skewed = values.mean() - values.min() < 0.25 * np.ptp(values)
    if values.max() <= 10 and not (skewed and values.min() == 0):
        return "ordinal"
    return "negativebinomial" if skewed and values.min() <= 5 else ""


def _fix(coding: Coding, j: int) -> str:
    if coding.support == "ordinal":
        known = ", ".join(f"{x:g}" for x in coding.levels[j])
        return (
            f"That level is new: the fit knows {known}. Recode it, or refit with an ordered "
            "categorical that declares it."
        )
    if coding.support == "binary":
        return "A binary block holds 0 or 1; recode it, with NaN for missing, or use 'ordinal'."
    return (
        "Counts are whole numbers, 0 or more. Give raw counts, with NaN for missing and the "
        "totals as exposure=, or treat normalised values as Gaussian."
    )


def _misfit(name: BlockName, value: str, subject: Any, feature: Any, fix: str) -> ValueError:
    return ValueError(
        f"Block {quote(name)} has the value {value} at subject {quote(subject)}, feature "
        f"{quote(feature)}. {fix}"
    )


def _as_frame(block: Any) -> Any:
    block = from_other_frames(block)
    return block.to_frame() if isinstance(block, pd.Series) else block


def _word(value: Any) -> float | None:
    if isinstance(value, str):
        return _WORDS.get(value.strip().lower(), None if value.strip() else np.nan)
    return float(value) if isinstance(value, int | float | np.number | np.bool_) else None


def _categories(name: BlockName, column: pd.Series, support: str) -> tuple[tuple[Any, ...], Any]:
    """A categorical's labels if they need numbering, and the numbers that it declares."""
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return (), ()
    known = tuple(column.cat.categories.tolist())
    if support == "binary":
        plain = all(_word(x) in (0, 1) for x in known)
        return (known if len(known) == 2 and not plain else ()), ()
    if holds_numbers(pd.Series(known)):
        return (), known if column.cat.ordered else sorted(known)
    if not column.cat.ordered:
        raise ValueError(
            f"Block {quote(name)} has the unordered categories {listing(known)} in feature "
            f"{quote(column.name)}. Give their order: pd.Categorical(x, levels, ordered=True)."
        )
    return known, range(len(known))


def _numbers(
    name: BlockName, frame: pd.DataFrame, labels: list[tuple[Any, ...]], support: str
) -> pd.DataFrame:
    if not any(labels) and all(kind.kind in "biuf" for kind in frame.dtypes):
        return frame
    values = np.empty(frame.shape)
    for j, (feature, column) in enumerate(frame.items()):
        codes, seen = pd.factorize(column.astype(object))
        if labels[j]:
            numbers = [labels[j].index(x) if x in labels[j] else None for x in seen]
            fix = f"That level is new: the fit knows {listing(labels[j])}. Recode it."
        elif support == "binary":
            numbers = list(map(_word, seen))  # type: ignore[arg-type]
            fix = "Use 0 and 1, yes and no, or a categorical of two levels, whose second counts."
        else:
            numbers = [None if isinstance(x, str) else x for x in seen]
            fix = "Give numbers, or the levels' order: pd.Categorical(x, levels, ordered=True)."
        if None in numbers:
            i = int(np.argmax(codes == numbers.index(None)))
            raise _misfit(name, quote(column.iloc[i]), column.index[i], feature, fix)
        values[:, j] = np.array([*numbers, np.nan], dtype=float)[codes]
    return pd.DataFrame(values, frame.index, frame.columns)


def _tallies(values: Array, start: int) -> list[tuple[Array, Array]]:
    """Each feature's distinct values, and how often each occurs."""
    return [np.unique(x[np.isfinite(x)], return_counts=True) for x in values.T]


def _with_levels(coding: Coding, table: Table) -> Coding:
    levels = []
    anchors = []
    for j, tallies in enumerate(zip(*over_rows(table.matrix, _tallies), strict=True)):
        seen, counts = map(np.concatenate, zip(*tallies, strict=True))
        known = np.array(coding.levels[j] or np.unique(seen), dtype=float)
        if len(known) > _MOST_LEVELS:
            raise ValueError(
                f"{table.title} has {len(known)} levels in feature "
                f"{quote(j if table.features is None else table.features[j])}, and an ordinal "
                f"one may have {_MOST_LEVELS}. Merge levels, or treat the block as Gaussian."
            )
        below = (counts @ (seen[:, None] == known[:-1])).cumsum()
        levels.append(tuple(known.tolist()))
        anchors.append(int(np.abs(below - counts.sum() / 2).argmin()) if below.size else 0)
    return replace(coding, levels=tuple(levels), anchors=tuple(anchors))
