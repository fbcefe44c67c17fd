"""Write and read a result's file, safely."""

import json
import os
import stat
import tempfile
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import xarray as xr

from pmjive._version import __version__
from pmjive.estimates.records import FitRecord, SamplingRecord
from pmjive.estimates.state import State
from pmjive.storage import integrity, layout
from pmjive.storage.posteriors import UnknownFamily
from pmjive.support.messages import DataWarning, warn

FORMAT_VERSION = 4
_UNSEALED = (1, 2)

_VERSION = "pmjive_format_version"
_METADATA = "pmjive_metadata"
_HDF5 = b"\x89HDF\r\n\x1a\n"


def write(path: Any, state: State, record: FitRecord | SamplingRecord, subjects: bool) -> None:
    target = Path(path).expanduser().resolve()
    if not target.parent.is_dir():
        raise FileNotFoundError(
            f"Cannot save to {path}: the folder {target.parent} does not exist."
        )
    if target.is_dir():
        raise IsADirectoryError(f"Cannot save to {path}: it is a folder; add a file name.")
    dataset, metadata = layout.pack(state, record, subjects)
    dataset.attrs = {
        _VERSION: FORMAT_VERSION,
        "pmjive_version": __version__,
        _METADATA: json.dumps(metadata),
    }
    temporary = target.with_name(f".pmjive-{uuid.uuid4().hex}.tmp")
    try:
        temporary.touch(
            0o600 if target.exists() else 0o666
        )  # private until it has the old file's mode
        dataset.to_netcdf(temporary, engine="h5netcdf")
        integrity.seal(temporary)
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            _copy_permissions(target, temporary)
        os.replace(temporary, target)
    finally:
        temporary.unlink(missing_ok=True)


def to_bytes(state: State, record: FitRecord | SamplingRecord) -> bytes:
    """The file that `write` would make."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "result.nc"
        write(path, state, record, subjects=True)
        return path.read_bytes()


def from_bytes(data: bytes) -> tuple[State, FitRecord | SamplingRecord]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "result.nc"
        path.write_bytes(data)
        return read(path)


def _copy_permissions(old: Path, new: Path) -> None:
    before = old.stat()
    mode = stat.S_IMODE(before.st_mode)
    if hasattr(os, "chown"):
        for owner, group in ((-1, before.st_gid), (before.st_uid, -1)):
            with suppress(OSError):
                os.chown(new, owner, group)
    if new.stat().st_gid != before.st_gid:
        mode &= ~stat.S_IRWXG  # those rights were another group's
        warn(
            f"{old} belonged to a group that you are not in, so the new file gives no group "
            "access. Ask a member to run chgrp and chmod on it.",
            DataWarning,
        )
    new.chmod(mode)


def read(path: Any) -> tuple[State, FitRecord | SamplingRecord]:
    source = Path(path).expanduser()
    with source.open("rb") as file:
        signature = file.read(len(_HDF5))
    foreign = f"{path} is not a pmjive result; give a file that a result's save() wrote."
    damaged = (
        f"{path} is damaged or truncated, or was changed by another program; copy it again, or "
        "save the result anew."
    )
    if signature != _HDF5:
        raise ValueError(damaged if _HDF5.startswith(signature) else foreign)
    try:
        sealed = integrity.verify(source)
        with xr.open_dataset(source, engine="h5netcdf", phony_dims="sort") as opened:
            version = opened.attrs.get(_VERSION)
            if version is not None and version in range(1, FORMAT_VERSION + 1):
                if not sealed and version not in _UNSEALED:
                    raise integrity.Damaged
                return layout.unpack(opened.load(), json.loads(opened.attrs[_METADATA]), version)
    except UnknownFamily:
        raise
    except (OSError, KeyError, ValueError, TypeError, RuntimeError, IndexError) as error:
        raise ValueError(damaged) from error
    if version is None:
        raise ValueError(foreign)
    raise ValueError(
        f"{path} has format {version}, from a newer pmjive; this one ({__version__}) reads formats "
        f"up to {FORMAT_VERSION}. Upgrade pmjive."
    )
