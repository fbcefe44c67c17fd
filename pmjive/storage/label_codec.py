"""Labels of any common type as JSON, so that they come back with the type they had."""

import datetime as dt
import json
import numbers
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pmjive.data.reading.tables import plain_index


class UnsavableLabel(TypeError):
    """A label of a type that the file format does not have."""


def encode(label: Any) -> Any:
    if label is None or isinstance(label, str):
        return label
    if isinstance(label, bool | np.bool_):
        return bool(label)
    if isinstance(label, numbers.Integral):
        return int(label)
    if isinstance(label, float | np.floating):
        return float(label)
    if isinstance(label, tuple):
        return [encode(part) for part in label]
    if isinstance(label, dt.datetime | np.datetime64):
        time = pd.Timestamp(label)
        zone = str(time.tz) if hasattr(time.tz, "key") or hasattr(time.tz, "zone") else None
        return {"type": "timestamp", "value": [time.isoformat(), zone]}
    if isinstance(label, dt.date):
        return {"type": "date", "value": label.isoformat()}
    if isinstance(label, pd.Timedelta):
        return {"type": "timedelta", "value": label.isoformat()}
    if isinstance(label, pd.Period):
        return {"type": "period", "value": [str(label), label.freqstr]}
    if isinstance(label, pd.Interval):
        return {"type": "interval", "value": encode((label.left, label.right, label.closed))}
    if isinstance(label, bytes):
        return {"type": "bytes", "value": label.hex()}
    raise UnsavableLabel(
        f"Cannot save the label {label!r}, of type {type(label).__name__}. Use text, numbers, "
        "dates or tuples of these as labels."
    )


_DECODERS: dict[str, Any] = {
    "timestamp": lambda v: pd.Timestamp(v[0]).tz_convert(v[1]) if v[1] else pd.Timestamp(v[0]),
    "date": dt.date.fromisoformat,
    "timedelta": pd.Timedelta,
    "period": lambda value: pd.Period(*value),
    "interval": lambda value: pd.Interval(*decode(value)),
    "bytes": bytes.fromhex,
}


def decode(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(decode(part) for part in value)
    return _DECODERS[value["type"]](value["value"]) if isinstance(value, dict) else value


def to_variable(dim: str, labels: pd.Index) -> xr.Variable:
    """Integers and plain text as themselves, and anything else as one JSON text for each label."""
    if labels.dtype == np.int64 or labels.empty:
        return xr.Variable(dim, labels.to_numpy(dtype=np.int64))
    if all(isinstance(label, str) and label.isprintable() and label for label in labels):
        return xr.Variable(dim, np.array(labels.tolist(), dtype=object))
    texts = [json.dumps(encode(label)) for label in labels]
    return xr.Variable(dim, np.array(texts, dtype=object), {"label_encoding": "json"})


def from_variable(variable: xr.DataArray) -> list[Any]:
    labels: list[Any] = variable.values.tolist()
    if variable.attrs.get("label_encoding") == "json":
        return [decode(json.loads(text)) for text in labels]
    return labels


def describe_index(labels: pd.Index) -> dict[str, Any]:
    """What a list of the labels does not tell."""
    return {"name": encode(labels.name), "dtype": str(labels.dtype)}


def rebuild_index(labels: list[Any], description: dict[str, Any]) -> pd.Index:
    index = plain_index(labels).astype(description["dtype"])
    return index.set_names([decode(description["name"])])
