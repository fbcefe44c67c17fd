"""GMT and GMX files of feature sets, as databases publish them and spreadsheets save them."""

import bz2
import codecs
import csv
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Collection
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple

from pmjive.support.messages import DataWarning, listing, quote, warn

Lines = list[list[str]]

_COMPRESSED: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    **{b"BZh%d" % level: bz2.decompress for level in range(1, 10)},
    b"\xfd7zXZ": lzma.decompress,
}
_LAYOUT = "each line needs a name, a description and the features, separated by tabs"


class FeatureSet(NamedTuple):
    name: Any
    description: str
    members: list[str]


def read(path: Path, features: Collection[str]) -> list[FeatureSet]:
    """The block's `features` tell members from names and descriptions where the layout does not."""
    text = _text(path)
    lines = _fields(text, features)
    if "\0" in text or text.lstrip()[:1] in "<{" or max(map(len, lines), default=0) < 2:
        raise ValueError(f"{path} is not a GMT file: {_LAYOUT}.")
    if ".gmx" in path.name.lower() or _in_columns(lines, features):
        lines = [list(column) for column in zip_longest(*lines, fillvalue="")]
    elif len(lines[-1]) < 3 <= len(lines[0]) and text[-1] not in "\r\n":
        warn(
            f"{path} ends in the middle of set {quote(lines[-1][0])}, so it may be truncated and "
            "lack further sets. Download it again.",
            DataWarning,
        )
    lines = [[*line, ""] for line in lines if line[0]]
    if not _described(lines, features):
        warn(
            f"{path} seems to have no description column, so its second column, which starts with "
            f"{listing([x[1] for x in lines[:2]])}, is read as members. In a GMT file {_LAYOUT}.",
            DataWarning,
        )
        lines = [[name, "", *members] for name, *members in lines]
    return [FeatureSet(name, about, [x for x in rest if x]) for name, about, *rest in lines]


def _fields(text: str, features: Collection[str]) -> Lines:
    """Split at tabs, or else at the spreadsheet's separator that brings most features to light."""
    rows = [x for x in re.split(r"\r\n|\r|\n", text) if x.strip() and not x.startswith("sep=")]

    def plain(field: str) -> str:
        field = field.strip()
        if field[:1] == field[-1:] == '"':
            field = field[1:-1].replace('""', '"').strip()
        # A quotation mark around a whole line, or the weight that Enrichr puts after a member.
        bare = re.sub(r'^"|"$|,-?\d+\.\d+$', "", field)
        short = re.sub(r",-?\d+$", "", bare)
        return next((x for x in (field, bare, short) if x in features), field)

    def split(separator: str) -> Lines:
        if separator == "\t":  # GMT has no quoting, so a lone quotation mark is only a character
            return [list(map(plain, row.split("\t"))) for row in rows]
        return [list(map(plain, next(csv.reader([row], delimiter=separator)))) for row in rows]

    def found(lines: Lines) -> tuple[int, int]:
        return sum(x in features for line in lines for x in line), sum(map(len, lines))

    lines = max(map(split, "\t" if "\t" in text else ";,"), key=found)
    width = max(map(len, lines), default=0)
    # A comment has no members; nor has a header, which a GMX file's first line is not.
    return [
        line
        for i, line in enumerate(lines)
        if not line[0].startswith("#") or found([line])[0] or (i == 0 and len(line) == width)
    ]


def _in_columns(lines: Lines, features: Collection[str]) -> bool:
    """A GMX file has names along its whole first line, and features where GMT has names."""
    return (
        len(lines[0]) == max(map(len, lines))
        and not any(x in features for x in lines[0])
        and any(line[0] in features for line in lines[1:])
    )


def _described(lines: Lines, features: Collection[str]) -> bool:
    """Whether the second column holds features less than half as often as the third does."""
    second = sum(x[1] in features and x[1] != x[0] and x[1] not in x[2:] for x in lines)
    return 2 * second < max(sum(x[2] in features for x in lines if len(x) > 2), 1)


def _text(path: Path) -> str:
    data = path.read_bytes()
    try:
        if data.startswith(b"PK\x03\x04"):
            data = _from_zip(path, zipfile.ZipFile(io.BytesIO(data)))
        for signature, decompress in _COMPRESSED.items():
            data = decompress(data) if data.startswith(signature) else data
        if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
            return data.decode("utf-16")
    except _NotOneFile:
        raise
    except (EOFError, OSError, ValueError, zipfile.BadZipFile, zlib.error, lzma.LZMAError) as error:
        raise ValueError(
            f"{path} is truncated or damaged, and cannot be unzipped or decoded; download it again."
        ) from error
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")


class _NotOneFile(ValueError):
    """An archive that does not say which of its files holds the sets."""


def _from_zip(path: Path, archive: zipfile.ZipFile) -> bytes:
    names = [x for x in archive.namelist() if not x.endswith("/") and "__MACOSX" not in x]
    chosen = [x for x in names if re.search(r"\.gm[tx]", x, re.IGNORECASE)] or names
    if len(chosen) != 1:
        raise _NotOneFile(
            f"{path} is a zip archive of {listing(chosen, 4) or 'nothing'}. Unzip it and give one "
            "GMT file; if it is a spreadsheet, save it as tab-separated text."
        )
    return archive.read(chosen[0])
