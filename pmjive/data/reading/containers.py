"""Tables and columns of polars, Arrow and xarray, as pandas objects that keep their meaning."""

from typing import Any

import pandas as pd
import xarray as xr


def lacks_index(table: Any) -> bool:
    """Whether its library has no row labels, so that its rows are matched by position."""
    return _library(table) in ("polars", "pyarrow")


def from_other_frames(table: Any) -> Any:
    """A polars or Arrow object in pandas, with its categories in their order; the rest as it is."""
    if _library(table) == "polars":
        return _from_polars(table)
    if _library(table) == "pyarrow":
        return table.to_pandas().reset_index(drop=True)
    if isinstance(table, pd.Series):
        return _from_dictionary(table)
    if isinstance(table, pd.DataFrame) and any(map(_is_dictionary, set(table.dtypes))):
        columns = [_from_dictionary(column) for _, column in table.items()]
        return pd.concat(columns, axis=1).set_axis(table.columns, axis=1)
    if _is_dictionary(getattr(table, "dtype", None)):
        return _from_dictionary(pd.Series(table)).array
    return table


def as_pandas(table: Any) -> Any:
    """As `from_other_frames`, and a one-dimensional DataArray as a Series."""
    if isinstance(table, xr.DataArray) and table.ndim == 1:
        return table.to_series()
    return from_other_frames(table)


def _library(table: Any) -> str:
    return type(table).__module__.partition(".")[0]


def _from_polars(table: Any) -> pd.Series | pd.DataFrame:
    """By way of NumPy, since polars' own conversion needs pyarrow."""
    if hasattr(table, "collect"):
        table = table.collect()
    if hasattr(table, "get_columns"):
        return pd.DataFrame({column.name: _from_polars(column) for column in table.get_columns()})
    values = table.to_numpy()
    if type(table.dtype).__name__ == "Enum":
        values = pd.Categorical(values, table.dtype.categories.to_list(), ordered=True)
    return pd.Series(values, name=table.name)


def _is_dictionary(dtype: Any) -> bool:
    return isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "ordered")


def _from_dictionary(column: pd.Series) -> pd.Series:
    """Arrow's dictionary type is its form of a categorical."""
    if not _is_dictionary(column.dtype):
        return column
    categorical = column.array.__arrow_array__().to_pandas()
    return categorical.set_axis(column.index).rename(column.name)
