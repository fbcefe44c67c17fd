"""Named sets of features, from a dict or a GMT file, matched to a block's features."""

import codecs
import csv
import gzip
import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from pmjive.support.messages import listing, quote

_KINDS = {
    r"ENS[A-Z]*[GTP]\d{6,}(\.\d+)?": "Ensembl identifiers",
    r"\d+": "numbers, such as Entrez identifiers",
    r"cg\d{8}": "methylation probes",
    r"\d+(_[a-z])?_at": "Affymetrix probes",
}


def read(sets: Any) -> dict[Any, list[str]]:
    """Members come as text, once each."""
    if isinstance(sets, str | os.PathLike):
        sets = _from_gmt(Path(sets).expanduser())
    if isinstance(sets, pd.Series):
        sets = sets.to_dict()
    if not isinstance(sets, Mapping) or not sets:
        raise TypeError(
            "sets must be a dict from each set's name to its features, or the path of a GMT file, "
            "with at least one set."
        )
    for name, members in sets.items():
        if isinstance(members, str) or not isinstance(members, Iterable):
            raise TypeError(f"Set {quote(name)} must be a list of features; got {members!r}.")
    return {name: list(dict.fromkeys(map(as_text, members))) for name, members in sets.items()}


def as_text(label: Any) -> str:
    return str(int(label) if isinstance(label, float) and label.is_integer() else label).strip()


def why_few(features: list[str], members: set[str]) -> str | None:
    """The likely cause, if far fewer of the sets' members are found than could be."""
    found = len(members.intersection(features))
    repairs = {
        "They differ in letter case: convert one side, as with str.upper.": str.casefold,
        "They differ by a version suffix, such as '.12': strip it.": lambda x: re.sub(
            r"\.\d+$", "", x
        ),
        "They differ in punctuation, such as '-' against '.': rename one side.": lambda x: re.sub(
            r"[\W_]", "", x
        ).casefold(),
    }
    for cause, repair in repairs.items():
        if len({repair(x) for x in members} & {repair(x) for x in features}) > 1.25 * found + 1:
            return cause
    if found > 0.2 * min(len(features), len(members)):
        return None
    return (
        f"They may be another kind of identifier: the block has {_kind(features)}, and the sets "
        f"have {_kind(sorted(members))}. Map one to the other."
    )


def _kind(labels: list[str]) -> str:
    for pattern, kind in _KINDS.items():
        if sum(bool(re.fullmatch(pattern, x)) for x in labels[:100]) > len(labels[:100]) / 2:
            return f"{kind} ({listing(labels[:2])})"
    return f"names such as {listing(labels[:2])}"


def _from_gmt(path: Path) -> dict[str, list[str]]:
    """Each line has a name, a description and the members, between tabs."""
    lines = [x for x in re.split(r"\r\n|\r|\n", _decoded(path)) if x.strip() and x[0] != "#"]
    # A spreadsheet may have saved it with other separators.
    separator = next((x for x in "\t;," if any(x in line for line in lines)), None)
    if separator is None:
        raise ValueError(
            f"{path} is not a GMT file: each line needs a name, a description and the features, "
            "separated by tabs."
        )
    sets: dict[str, list[str]] = {}
    for line in lines:
        name, *rest = (x.strip() for x in next(csv.reader([line], delimiter=separator)))
        if name:  # Enrichr follows a member with its weight
            sets.setdefault(name, []).extend(re.sub(r",[-\d.]+$", "", x) for x in rest[1:] if x)
    return sets


def _decoded(path: Path) -> str:
    data = path.read_bytes()
    data = gzip.decompress(data) if data.startswith(b"\x1f\x8b") else data
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    try:
        return data.decode("utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")
