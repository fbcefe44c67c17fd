"""Who is who: the one rule by which every table's rows are matched to subjects.

Where both sides have labels, the labels decide. Where one side has none, position does. Where rows
are visits, a table may be labelled by person instead, and then serves all of a person's rows.
"""

import math
import numbers
import re
import unicodedata
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pmjive.support.messages import DataWarning, count, listing, quote, warn
from pmjive.support.types import Array

_TOKEN = re.compile(r"\d+|[^\W\d_]+")
# Labels that fit both the rows and the people are taken for people if the two lists agree this
# well. A table by person lacks a few people; one by row would have to match them by accident.
_AGREEMENT = 0.8


class Roster(NamedTuple):
    """The subjects of a table or of a fit."""

    title: str
    labels: pd.Index
    labelled: bool = True  # False if they came from arrays, and so are numbered by position
    person: pd.Series | None = None  # each row's, where the rows are visits
    of_people: bool = False  # whether a table's labels are those of people, and not of rows


def locate(subjects: Roster, table: Roster) -> Array:
    """Each subject's row in `table`, or -1."""
    if table.of_people:
        assert subjects.person is not None
        rows: Array = table.labels.get_indexer(_as_index(subjects.person))
        return rows
    if subjects.labelled and table.labelled:
        labels = with_levels_of(subjects.labels, table.labels)
        if labels.equals(subjects.labels):
            return np.arange(len(labels))
        rows = labels.get_indexer(subjects.labels)
        return rows
    if len(table.labels) != len(subjects.labels):
        bare = table if subjects.labelled else subjects
        raise ValueError(
            f"{table.title} has {len(table.labels)} rows for {len(subjects.labels)} subjects; "
            f"{_lower(bare.title)} came with no subject labels, so rows are matched by position. "
            "Give one row for each subject in the same order, with NaN where there is no value."
        )
    return np.arange(len(table.labels))


def with_levels_of(reference: pd.Index, labels: pd.Index) -> pd.Index:
    """The labels of a MultiIndex, with levels of the same names in the `reference`'s order."""
    wanted = reference.name
    names = labels.name
    if not (isinstance(wanted, tuple) and isinstance(names, tuple)) or wanted == names:
        return labels
    if set(wanted) != set(names) or not len(set(names)) == len(names) == len(wanted):
        return labels
    order = [names.index(name) for name in wanted]
    reordered = [tuple(label[i] for i in order) for label in labels]
    return pd.Index(reordered, dtype=object, tupleize_cols=False, name=wanted)


def names_people(subjects: Roster, table: Roster) -> bool:
    """Whether a table's labels are those of the subjects' people, and not those of their rows.

    Integers can be both. The index's name then decides; and failing that, how well the labels agree
    with the people's, with a warning unless that leaves no doubt.
    """
    labels = table.labels
    rows = subjects.labels
    if subjects.person is None or not labels.is_unique:
        return False
    people = _as_index(subjects.person).unique()
    n_people = int(labels.isin(people).sum())
    n_rows = int(labels.isin(rows).sum())
    named_for_people = labels.name is not None and labels.name == subjects.person.name
    if n_people and named_for_people and labels.name != rows.name:
        return True
    if not n_people or n_rows == len(rows) or (not subjects.labelled and len(labels) == len(rows)):
        return False
    agreement = n_people / (len(labels) + len(people) - n_people)
    if n_people > n_rows or agreement == 1:
        return True
    if (labels.name is not None and labels.name == rows.name) or 2 * n_people <= n_rows:
        return False
    by_person = agreement >= _AGREEMENT
    warn(
        f"{table.title} has labels, such as {listing(labels[:2])}, that could be those of people "
        f"or of rows, and they are read as {'people' if by_person else 'rows'}. To settle it, give "
        "its index the name of the person= column or of the blocks' index.",
        DataWarning,
    )
    return by_person


def warn_of_spellings(labels: Any, title: str) -> None:
    """Warn if some of these distinct labels, of people, sites or classes, are probably one."""
    by_form: dict[Any, list[Any]] = {}
    for label in labels:
        by_form.setdefault(_spelling(label), []).append(label)
    alike = [group for group in by_form.values() if len(group) > 1]
    if alike:
        warn(
            f"{title} has {count(sum(map(len, alike)), 'label')} that differ from another only in "
            f"case, spaces or type, such as {listing(alike[0], 3)}, and each is taken by itself. "
            "If they are the same, write them alike, as with .astype(str).str.strip().str.lower().",
            DataWarning,
        )


def doubt(first: Roster, second: Roster) -> str | None:
    """Why matching these two by label may pair the wrong rows, or miss the right ones."""
    if second.of_people:
        assert first.person is not None
        people = _as_index(first.person).unique().rename("person")
        return doubt(
            Roster("The people", people), Roster(second.title, second.labels.rename("person"))
        )
    a = first.labels
    b = second.labels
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
    message = next(filter(None, doubts), None)
    if message:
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
    only_first = first[~first.isin(second)]
    only_second = second[~second.isin(first)]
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
        reason = "type"
        fix = "give both indexes one type, as with index.astype(str)"
    elif a.lower() == b.lower():
        reason = "case"
        fix = "use index.str.lower() on both"
    elif a.split() == b.split():
        reason = "spaces"
        fix = "use index.str.strip() on both"
    else:
        reason = "form, such as leading zeros or punctuation"
        fix = "write them the same way"
    return len(pairs), f"{quote(a)} and {quote(b)} differ only in {reason}; {fix}."


def _taken_from(labels: pd.Index, numbered: pd.Index) -> bool:
    """Whether `labels` could be what filtering or shuffling left of these row numbers."""
    return labels.name in (None, "subject") and bool(labels.isin(numbered).all())


def _plain(label: Any) -> tuple[Any, ...]:
    """A label's words and numbers, without case, punctuation, leading zeros or R's leading X."""
    if isinstance(label, tuple):
        return tuple(map(_plain, label))
    if isinstance(label, numbers.Real) and float(label).is_integer():
        label = math.trunc(label)
    text = "".join(unicodedata.normalize("NFKC", str(label)).split()).casefold()
    text = re.sub(r"^x(?=\d)|(?<=\d\d)t?00:00:00$|^(\d+)\.0$", r"\1", text)
    words = tuple(int(x) if x.isdecimal() else x for x in _TOKEN.findall(text))
    return (*words, text[-1]) if text.endswith(("+", "-")) else words or (text,)


def _spelling(label: Any) -> Any:
    """Gentler than `_plain`, since punctuation tells classes such as '<5' and '>5' apart."""
    if isinstance(label, tuple):
        return tuple(map(_spelling, label))
    text = "".join(unicodedata.normalize("NFKC", str(label)).split()).casefold()
    return re.sub(r"^(\d+)\.0$", r"\1", text)


def _as_index(values: pd.Series) -> pd.Index:
    return pd.Index(values.tolist(), dtype=object, tupleize_cols=False)


def _lower(title: str) -> str:
    return title[0].lower() + title[1:]
