"""Write and read a result's file, safely."""

import json
import os
import shutil
import uuid
from pathlib import Path
from typing import Any

import xarray as xr

from pmjive._version import __version__
from pmjive.results import format_1
from pmjive.results.records import FitRecord, SamplingRecord
from pmjive.results.state import State

FORMAT_VERSION = 1

_VERSION, _METADATA = "pmjive_format_version", "pmjive_metadata"
_HDF5 = b"\x89HDF\r\n\x1a\n"


def write(path: Any, state: State, record: FitRecord | SamplingRecord, subjects: bool) -> None:
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save to {path}: the folder {target.parent} does not exist."
        )
    if target.is_dir():
        raise IsADirectoryError(f"Cannot save to {path}: it is a folder; add a file name.")
    dataset, metadata = format_1.pack(state, record, subjects)
    dataset.attrs = {
        _VERSION: FORMAT_VERSION,
        "pmjive_version": __version__,
        _METADATA: json.dumps(metadata),
    }
    checksums = {
        name: {"fletcher32": True}
        for name, variable in dataset.data_vars.items()
        if variable.dtype == float and variable.size and variable.ndim
    }
    temporary = target.with_name(f".pmjive-{uuid.uuid4().hex}.tmp")
    try:
        temporary.touch()
        if target.exists():  # before any data is in it
            shutil.copymode(target, temporary)
        dataset.to_netcdf(temporary, engine="h5netcdf", encoding=checksums)
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def read(path: Any) -> tuple[State, FitRecord | SamplingRecord]:
    source = Path(path).expanduser()
    with source.open("rb") as file:
        signature = file.read(len(_HDF5))
    foreign = f"{path} is not a pmjive result; give a file that a result's save() wrote."
    damaged = f"{path} is damaged or truncated; copy it again, or save the result anew."
    if signature != _HDF5:
        raise ValueError(damaged if _HDF5.startswith(signature) else foreign)
    try:
        with xr.open_dataset(source, engine="h5netcdf", phony_dims="sort") as opened:
            version = opened.attrs.get(_VERSION)
            if version == FORMAT_VERSION:
                return format_1.unpack(opened.load(), json.loads(opened.attrs[_METADATA]))
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, IndexError) as error:
        raise ValueError(damaged) from error
    if version is None:
        raise ValueError(foreign)
    raise ValueError(
        f"{path} has format {version}, from a newer pmjive; this one ({__version__}) reads format "
        f"{FORMAT_VERSION}. Upgrade pmjive."
    )
