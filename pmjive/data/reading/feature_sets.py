"""Named sets of features, from a dict or a file, matched to a block's features."""

import os
import re
from collections.abc import Collection, Iterable, Mapping
from itertools import chain, count
from pathlib import Path
from typing import Any

import pandas as pd

from pmjive.data.reading import set_files
from pmjive.data.reading.set_files import FeatureSet
from pmjive.support.messages import DataWarning, listing, quote, warn

_KINDS = {
    r"ENS[A-Z]*[GTP]\d{6,}(\.\d+)?": "Ensembl identifiers",
    r"\d+": "numbers, such as Entrez identifiers",
    r"cg\d{8}": "methylation probes",
    r"\d+(_[a-z])?_at": "Affymetrix probes",
}


def read(sets: Any, features: Collection[str]) -> list[FeatureSet]:
    """Members come as text, once each. `features` are the block's, as text."""
    if isinstance(sets, str | os.PathLike):
        feature_sets = set_files.read(Path(sets).expanduser(), features)
    elif isinstance(sets, Mapping | pd.Series) and len(sets):
        feature_sets = [FeatureSet(name, "", members) for name, members in sets.items()]
    else:
        raise TypeError(
            "sets must be a dict from each set's name to its features, or the path of a GMT file, "
            "with at least one set."
        )
    for name, _, members in feature_sets:
        if isinstance(members, str) or not isinstance(members, Iterable):
            raise TypeError(f"Set {quote(name)} must be a list of features; got {members!r}.")
    return _distinct(
        [x._replace(members=list(dict.fromkeys(map(as_text, x.members)))) for x in feature_sets]
    )


def as_text(label: Any) -> str:
    return str(int(label) if isinstance(label, float) and label.is_integer() else label).strip()


def why_few(features: list[str], members: set[str]) -> str | None:
    """The likely cause, if far fewer of the sets' members are found than could be."""
    n_matched = len(members.intersection(features))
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
        if len({repair(x) for x in members} & {repair(x) for x in features}) > 1.25 * n_matched + 1:
            return cause
    if n_matched > 0.2 * min(len(features), len(members)):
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


def _distinct(sets: list[FeatureSet]) -> list[FeatureSet]:
    """Drop exact repeats, and number the other sets that have one name."""
    by_name: dict[Any, FeatureSet] = {}
    repeated = []
    for each in sets:
        names = chain([each.name], (f"{each.name} ({i})" for i in count(2)))
        name = next(
            x for x in names if x not in by_name or {*by_name[x].members} == {*each.members}
        )
        if name != each.name:
            repeated.append(each.name)
        by_name.setdefault(name, each._replace(name=name))
    if repeated:
        warn(
            f"Different sets have the same name: {listing(dict.fromkeys(repeated))}. Each is "
            f"tested apart, and the later ones are numbered, as in '{repeated[0]} (2)'.",
            DataWarning,
        )
    return list(by_name.values())
