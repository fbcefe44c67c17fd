"""Who is who: the one rule by which every table's rows are matched to subjects.

Where both sides have labels, the labels decide. Where one side has none, position does.
"""

import numbers
import re
import unicodedata
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmjive.support.messages import DataWarning, count, listing, quote, warn
from pmjive.support.types import Array

_TOKEN = re.compile(r"\d+|[^\W\d_]+")


class Roster(NamedTuple):
    """The subjects of a table or of a fit."""

    title: str
    labels: pd.Index
    labelled: bool = True  # False if they came from arrays, and so are numbered by position


def locate(subjects: Roster, table: Roster) -> Array:
    """Each subject's row in `table`, or -1."""
    if subjects.labelled and table.labelled:
        if table.labels.equals(subjects.labels):
            return np.arange(len(table.labels))
        rows: Array = table.labels.get_indexer(subjects.labels)
        return rows
    if len(table.labels) != len(subjects.labels):
        bare = table if subjects.labelled else subjects
        raise ValueError(
            f"{table.title} has {len(table.labels)} rows for {len(subjects.labels)} subjects; "
            f"{_lower(bare.title)} came with no subject labels, so rows are matched by position. "
            "Give one row for each subject in the same order, with NaN where there is no value."
        )
    return np.arange(len(table.labels))


def doubt(first: Roster, second: Roster) -> str | None:
    """Why matching these two by label may pair the wrong rows, or miss the right ones."""
    a, b = first.labels, second.labels
    if not (first.labelled and second.labelled) or a.equals(b):
        return None
    both = f"{first.title} and {_lower(second.title)}"
    number, reason = near_misses(a, b)
    if number:
        return (
            f"{both} have {count(number, 'subject label')} that nearly match, and are taken for "
            f"different subjects: {reason}"
        )
    fix = "If that is wrong, index each by subject with set_index."
    if only_row_numbers(a) and only_row_numbers(b):
        how = "different numbers of rows" if len(a) != len(b) else "counts from 0 and from 1"
        return (
            f"{both} have {how}, and only row numbers for labels, so row {quote(a[-1])} is matched "
            f"with row {quote(a[-1])}, and so on. {fix}"
        )
    for numbered, other in ((first, second), (second, first)):
        if only_row_numbers(numbered.labels) and not _taken_from(other.labels, numbered.labels):
            return (
                f"{numbered.title} has only row numbers for labels, and they are matched with the "
                f"labels of {_lower(other.title)}, such as {listing(other.labels[:2])}. {fix}"
            )
    return None


def warn_of(doubts: Any) -> None:
    """Give the first doubt that there is."""
    if message := next(filter(None, doubts), None):
        warn(message, DataWarning)


def only_row_numbers(labels: pd.Index) -> bool:
    """Whether these are an unnamed count from 0 or 1, as pandas, AnnData and R make up."""
    if labels.name is not None or not len(labels) or str(labels[0]) not in ("0", "1"):
        return False
    counted = np.arange(len(labels)) + int(str(labels[0]))
    if labels.dtype.kind in "iu":
        return bool((labels == counted).all())
    return str(labels[-1]) == str(counted[-1]) and labels.tolist() == counted.astype(str).tolist()


def near_misses(first: pd.Index, second: pd.Index) -> tuple[int, str]:
    """Count the labels that fail to match only through their form, and describe the first."""
    only_first, only_second = first[~first.isin(second)], second[~second.isin(first)]
    if only_first.empty or only_second.empty:
        return 0, ""
    if only_first.dtype.kind in "iuf" and only_second.dtype.kind in "iuf":
        return 0, ""
    known = {_plain(label): label for label in only_second}
    pairs = [(label, known[plain]) for label in only_first if (plain := _plain(label)) in known]
    if not pairs:
        return 0, ""
    a, b = pairs[0]
    if not (isinstance(a, str) and isinstance(b, str)):
        reason, fix = "type", "give both indexes one type, as with index.astype(str)"
    elif a.lower() == b.lower():
        reason, fix = "case", "use index.str.lower() on both"
    elif a.split() == b.split():
        reason, fix = "spaces", "use index.str.strip() on both"
    else:
        reason, fix = "form, such as leading zeros or punctuation", "write them the same way"
    return len(pairs), f"{quote(a)} and {quote(b)} differ only in {reason}; {fix}."


def _taken_from(labels: pd.Index, numbered: pd.Index) -> bool:
    """Whether `labels` could be what filtering or shuffling left of these row numbers."""
    return labels.name in (None, "subject") and bool(labels.isin(numbered).all())


def _plain(label: Any) -> tuple[Any, ...]:
    """A label's words and numbers, without case, punctuation, leading zeros or R's leading X."""
    if isinstance(label, tuple):
        return tuple(map(_plain, label))
    if isinstance(label, numbers.Real) and float(label).is_integer():
        label = int(label)  # type: ignore[call-overload]
    text = "".join(unicodedata.normalize("NFKC", str(label)).split()).casefold()
    text = re.sub(r"^x(?=\d)|(?<=\d\d)t?00:00:00$|^(\d+)\.0$", r"\1", text)
    words = tuple(int(x) if x.isdecimal() else x for x in _TOKEN.findall(text))
    return (*words, text[-1]) if text.endswith(("+", "-")) else words or (text,)


def _lower(title: str) -> str:
    return title[0].lower() + title[1:]
