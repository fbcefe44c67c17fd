"""New values for a block, in the container that the user gave."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from pmjive.data.reading.containers import from_other_frames, lacks_index
from pmjive.data.reading.tables import holds_numbers, is_lazy, plain_index, without_blank_rows


def like(given: Any, values: pd.DataFrame, labels: Sequence[tuple[Any, ...]], by_name: bool) -> Any:
    """A copy of the `given` block with these `values`, whose rows are in its order.

    Columns are matched `by_name` or by position, and those that `values` lacks stay. `labels` has
    the categories that each column's numbers stand for, if any.
    """
    if lacks_index(given):
        frame = like(from_other_frames(given), values, labels, by_name)
        if hasattr(given, "from_pandas"):  # Arrow
            return given.from_pandas(frame, preserve_index=False)
        return type(given)({name: column.to_numpy() for name, column in frame.items()})
    if isinstance(given, pd.Series):
        if values.shape[1] > 1:  # one subject
            return like(given.to_frame().T, values, labels, by_name).iloc[0]
        return like(given.to_frame(), values, labels, by_name).iloc[:, 0].rename(given.name)
    if isinstance(given, pd.DataFrame):
        return _frame(without_blank_rows(given), values, labels, by_name)
    if isinstance(given, xr.DataArray):
        if given.ndim == 2 and (given.dims[1] == "subject" or given.dims[0] == "feature"):
            return like(given.T, values, labels, by_name).T
        by_name &= given.dims[-1] in given.indexes
        return given.copy(data=like(given.to_pandas(), values, labels, by_name).to_numpy())
    if hasattr(given, "obs_names"):  # an AnnData
        copy = given.to_memory(copy=True)
        copy.X = like(copy.X, like(copy.to_df(), values, labels, by_name), (), False)
        return copy
    if sparse.issparse(given):
        return type(given)(values.to_numpy())
    if is_lazy(given):
        import dask.array

        return dask.array.from_array(values.to_numpy(), given.chunks)
    return values.to_numpy().reshape(np.shape(given))


def _frame(
    given: pd.DataFrame, values: pd.DataFrame, labels: Sequence[tuple[Any, ...]], by_name: bool
) -> pd.DataFrame:
    positions = np.arange(given.shape[1])
    if by_name:
        positions = plain_index(values.columns).get_indexer(plain_index(given.columns))
    numbers = values.to_numpy()
    columns = {}
    for i, j in enumerate(positions):
        column = given.iloc[:, i].array if j < 0 else numbers[:, j]
        if j >= 0 and labels and labels[j] and not holds_numbers(pd.Series(labels[j])):
            codes = np.nan_to_num(column, nan=-1).astype(int)
            column = pd.Categorical.from_codes(codes, labels[j], ordered=True)
        columns[i] = column
    return pd.DataFrame(columns, given.index).set_axis(given.columns, axis=1)
