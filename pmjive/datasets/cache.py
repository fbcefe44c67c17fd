"""Fetch a study's files into the cache, and check them each time."""

import os
from pathlib import Path, PurePosixPath
from typing import Any

import pooch

from pmjive.datasets.sources import Source

#: Seconds of silence from the server after which a download is given up.
TIMEOUT = 30.0


def fetch(source: Source) -> dict[str, Path]:
    """Each file's path by its name. Nothing is written unless a file is absent or damaged."""
    root = Path(os.environ.get("PMJIVE_DATA") or pooch.os_cache("pmjive")).expanduser()
    paths = {x: root / source.folder / PurePosixPath(x).name for x in source.checksums}

    def sound(remote: str) -> bool:
        path = paths[remote]
        return path.is_file() and pooch.file_hash(str(path)) == source.checksums[remote]

    wanted = [remote for remote in paths if not sound(remote)]
    for i, remote in enumerate(wanted):
        try:
            path = paths[remote]
            checksum = source.checksums[remote]
            pooch.retrieve(
                source.address + remote, checksum, path.name, path.parent, downloader=_download
            )
        except (OSError, ValueError) as error:  # a failed connection is an OSError too
            lines = [
                f"  {paths[x].name}{' (damaged)' * paths[x].exists()}, from {source.address}{x}"
                for x in wanted[i:]
            ]
            raise OSError(
                f"Could not get {source.folder}: {_cause(error)}. Try again, or put these files in "
                f"{root / source.folder} yourself (PMJIVE_DATA names another cache):\n"
                + "\n".join(lines)
            ) from error
    return {path.name: path for path in paths.values()}


def _download(address: str, temporary: str, cache: Any) -> None:
    """pooch's temporary file is private; one that is made anew follows the umask."""
    os.remove(temporary)
    pooch.HTTPDownloader(timeout=TIMEOUT)(address, temporary, cache)


def _cause(error: Exception) -> str:
    if not isinstance(error, OSError):
        return "a download did not match its checksum, and was discarded"
    if error.errno or isinstance(error, PermissionError):
        return "the cache cannot be written to"
    return f"the download failed ({type(error).__name__})"
