"""One block, in any container that users have, as a matrix and its labels."""

import importlib.util
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pmjive.data.reading import hints
from pmjive.data.reading.containers import from_other_frames, lacks_index
from pmjive.data.subjects.matching import Roster
from pmjive.support import memory
from pmjive.support.messages import count, listing, quote
from pmjive.support.types import BlockName

#: Larger blocks are read where they lie, since a copy could exhaust the memory.
COPIED_CELLS = 2**24


@dataclass(frozen=True)
class Table:
    name: BlockName
    matrix: Any  # (subject, feature): a NumPy, CSR or Dask array, NaN where missing
    subjects: pd.Index | None
    features: pd.Index | None

    @property
    def title(self) -> str:
        return f"Block {quote(self.name)}"

    @property
    def roster(self) -> Roster:
        if self.subjects is None:
            return Roster(self.title, pd.RangeIndex(self.matrix.shape[0]), labelled=False)
        return Roster(self.title, self.subjects)


def is_lazy(matrix: Any) -> bool:
    return hasattr(matrix, "__dask_graph__")


def named_blocks(blocks: Any) -> dict[BlockName, Any]:
    """Accept a dict, a MuData, or a list, whose blocks become ``block1``, ``block2``, ..."""
    if isinstance(blocks, list | tuple):
        return {f"block{k}": block for k, block in enumerate(blocks, start=1)}
    if not isinstance(blocks, Mapping | pd.DataFrame):
        blocks = getattr(blocks, "mod", blocks)
    if not isinstance(blocks, Mapping):
        raise TypeError(
            "blocks must be a dict such as {'brain': brain, 'cognition': cognition}, a list or a "
            f"MuData; got {type(blocks).__name__}."
        )
    named: dict[BlockName, Any] = {}
    for name, block in blocks.items():
        if isinstance(name, bool) or not isinstance(name, str | numbers.Integral):
            raise TypeError(f"A block's name must be text or an integer; got {name!r}.")
        named[str(name) if isinstance(name, str) else int(name)] = block
    if len({str(name) for name in named}) < len(named):
        raise ValueError(f"Two of the blocks {listing(named)} print alike; rename one.")
    return named


def read_table(name: BlockName, block: Any, *, in_passes: bool = False) -> Table:
    """Validate a block and its labels. The user's object is never changed.

    A large backed AnnData stays on disk if it is wanted `in_passes`, or would not fit in memory.
    """
    title = f"Block {quote(name)}"
    subjects = features = None
    numbered = lacks_index(block)
    block = from_other_frames(block)
    if isinstance(block, xr.DataArray) and block.ndim == 1:
        block = block.expand_dims(feature=[block.name or 0], axis=1)
    if isinstance(block, pd.Series):
        block = block.to_frame()
    if isinstance(block, pd.DataFrame):
        block = without_blank_rows(block)
        subjects = block.index
        features = block.columns
        fix = block.shape[1] == 0 and hints.unsplit(block)
        if fix:
            raise ValueError(f"{title} has no features. {fix}")
        fix = hints.split_at_decimal_commas(block)
        if fix:
            raise ValueError(f"{title} has numbers in its subjects' labels. {fix}")
        fix = subjects.has_duplicates and hints.long_form(block)
        if fix:
            raise ValueError(f"{title} has duplicate subject labels. {fix}")
        subjects = None if numbered else subjects
    elif isinstance(block, xr.DataArray):
        if block.ndim == 2:
            block = block.T if block.dims[1] == "subject" or block.dims[0] == "feature" else block
            subjects, features = (block.indexes.get(dim) for dim in block.dims)
        block = block.data
    elif hasattr(block, "obs_names"):  # an AnnData or its raw part
        if block.X is None:
            raise ValueError(f"{title} is an AnnData without X; put the measurements in X.")
        subjects = block.obs_names
        features = block.var_names
        block = block.X if _in_memory_or_lazy(block.X) else _backed(block.X, in_passes)

    if subjects is not None:
        subjects = checked_labels(title, subjects, "subject")
    if features is not None:
        features = checked_labels(title, features, "feature")
    try:
        matrix = _from_frame(title, block) if isinstance(block, pd.DataFrame) else block
    except ValueError as error:
        if numbered:
            raise ValueError(
                f"{error} A polars or Arrow table has no index: to match subjects by a column, use "
                "to_pandas() first."
            ) from None
        raise
    return Table(name, _from_array(title, matrix), subjects, features)


def dense(matrix: Any) -> Any:
    """An array with NaN where missing, from a piece that may be sparse or masked."""
    if isinstance(matrix, np.ma.MaskedArray):
        return np.ma.filled(matrix.astype(float), np.nan)
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def without_blank_rows(frame: pd.DataFrame) -> pd.DataFrame:
    """Drop the rows with neither label nor values that spreadsheets leave behind."""
    if isinstance(frame.index, pd.MultiIndex) or not frame.index.hasnans:
        return frame
    frame = frame[~(frame.index.isna() & frame.isna().all(axis=1).to_numpy())]
    index = frame.index
    if index.dtype.kind == "f" and (index == np.round(index)).all():  # the blanks made them floats
        frame = frame.set_axis(index.astype(np.int64))
    return frame


def plain_index(labels: Any) -> pd.Index:
    """Labels with a NumPy dtype, which every version of pandas and xarray treats alike."""
    if isinstance(labels, pd.MultiIndex):
        # The levels' names travel as the name, from which pandas makes a MultiIndex again.
        named = any(name is not None for name in labels.names)
        return labels.to_flat_index().rename(tuple(labels.names) if named else None)
    name = getattr(labels, "name", None)
    if (
        isinstance(labels, pd.Index)
        and isinstance(labels.dtype, np.dtype)
        and labels.dtype != object
    ):
        return labels
    labels = labels.to_numpy(object) if isinstance(labels, pd.Index) else list(labels)
    index = pd.Index(labels, dtype=object, tupleize_cols=False, name=name)
    kind = {"integer": np.int64, "floating": np.float64}.get(index.inferred_type)
    try:
        return index if kind is None else index.astype(kind)
    except OverflowError:
        return index


def checked_labels(title: str, labels: pd.Index, noun: str) -> pd.Index:
    index = plain_index(labels)
    if index.hasnans:
        where = np.flatnonzero(index.isna())
        raise ValueError(
            f"{title} has {count(len(where), noun)} without a label, first at position "
            f"{where[0]}; label or drop each."
        )
    if not index.is_unique:
        repeated = index[index.duplicated()].unique()
        fix = "rename or drop the repeats"
        if noun == "subject":
            fix = (
                "keep one row for each, by dropping or averaging the repeats. If they are visits, "
            )
            fix += "give each a label of its own, as with a MultiIndex, and pass person="
        raise ValueError(f"{title} has duplicate {noun} labels: {listing(repeated)}; {fix}.")
    return index


def holds_numbers(column: pd.Series) -> bool:
    if column.dtype == object:
        kind = pd.api.types.infer_dtype(column.dropna())
        return kind in ("empty", "boolean", "integer", "floating", "mixed-integer-float", "decimal")
    return column.dtype.kind in "biuf" or bool(column.isna().all())


def _in_memory_or_lazy(matrix: Any) -> bool:
    return isinstance(matrix, np.ndarray) or sparse.issparse(matrix) or is_lazy(matrix)


def _backed(stored: Any, in_passes: bool) -> Any:
    """A small matrix is read at once, and so is any if Dask is not there to read it in chunks."""
    (n, p) = stored.shape
    element = getattr(stored, "group", stored)
    stays = n * p > COPIED_CELLS and (in_passes or not memory.fits(n * p))
    if not stays or not importlib.util.find_spec("dask"):
        return stored[:]
    from anndata.experimental import read_elem_lazy

    by_column = getattr(stored, "format", "") == "csc"  # whose rows cannot be read apart
    return stored[:] if by_column else read_elem_lazy(element, chunks=(2**20 // p + 1, p))


def _from_frame(title: str, frame: pd.DataFrame) -> Any:
    kinds = set(frame.dtypes)
    if all(isinstance(kind, np.dtype) and kind.kind in "biuf" for kind in kinds):
        return frame.to_numpy() if len(kinds) == 1 else frame.to_numpy(dtype=float)
    if all(
        isinstance(kind, pd.SparseDtype) and kind.fill_value == 0 and kind.kind in "biuf"
        for kind in kinds
    ):
        return frame.sparse.to_coo()
    bad = [label for label, column in frame.items() if not holds_numbers(column)]
    if bad:
        raise ValueError(
            f"{title} has text or dates, not numbers, in {count(len(bad), 'column')}: "
            f"{listing(bad, 5)}. {hints.why_not_numbers(frame, bad)}"
        )
    values = np.full(frame.shape, np.nan)
    for j, (_, column) in enumerate(frame.items()):
        present = column.notna().to_numpy()
        if present.any():
            values[present, j] = column[present].to_numpy(dtype=float)
    return values


def _from_array(title: str, matrix: Any) -> Any:
    if isinstance(matrix, np.ndarray | list | tuple):
        try:
            rows = matrix if isinstance(matrix, np.ndarray) else [dense(row) for row in matrix]
            matrix = np.asarray(dense(rows))
        except ValueError as error:
            raise ValueError(f"{title} has rows of different lengths; pad with NaN.") from error
    elif not (sparse.issparse(matrix) or is_lazy(matrix)) or not hasattr(matrix, "dtype"):
        raise TypeError(
            f"{title} is a {type(matrix).__name__}; give a pandas DataFrame, a NumPy, SciPy sparse "
            "or Dask array, a polars frame, a DataArray or an AnnData."
        )
    if matrix.ndim == 1 and not sparse.issparse(matrix):
        matrix = matrix[:, None]
    if matrix.ndim != 2 or 0 in matrix.shape:
        raise ValueError(
            f"{title} has shape {matrix.shape}; it needs two dimensions, with at least one subject "
            "in its rows and one feature in its columns."
        )
    if matrix.dtype.kind not in "biuf":
        if not isinstance(matrix, np.ndarray):
            raise ValueError(f"{title} has the type {matrix.dtype}; convert it to real numbers.")
        return _from_frame(title, pd.DataFrame(matrix))
    if is_lazy(matrix):
        if np.isnan(matrix.shape).any():
            raise ValueError(f"{title} has unknown chunk sizes; call compute_chunk_sizes() on it.")
        return matrix
    if sparse.issparse(matrix):
        return _canonical(matrix)
    return np.array(matrix, dtype=float, order="C") if matrix.size <= COPIED_CELLS else matrix


def _canonical(matrix: Any) -> sparse.csr_array:
    """With one entry for each cell: SciPy lets entries repeat, and means their sum."""
    canonical = sparse.csr_array(matrix, copy=matrix.nnz <= COPIED_CELLS)
    if not canonical.has_canonical_format:
        canonical = canonical.copy()
        canonical.sum_duplicates()
    return canonical
