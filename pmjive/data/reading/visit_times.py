"""`time=`: numbers, dates or durations, as numbers."""

import numpy as np
import pandas as pd

from pmjive.data.reading import codes, dates
from pmjive.data.reading.hints import misread_numbers
from pmjive.data.reading.tables import holds_numbers
from pmjive.support.messages import DataWarning, listing, quote, warn
from pmjive.support.types import Array

#: The formats that are not those of dates.
NUMBER = "number"
DURATION = "duration"

_IF_MISSING = "give that row its time, if only the planned one, or drop it"


def format_of(values: pd.Series) -> str:
    """`NUMBER`, `DURATION`, or the format of dates."""
    if dates.is_native(values):
        return DURATION if dates.holds_durations(values) else dates.NATIVE
    values = values.astype(object)
    forms = dates.compact_readings(values)
    if not forms and holds_numbers(values):
        return NUMBER
    forms = forms or dates.readings(values)
    if len(forms) == 1:
        return forms[0]
    example = values.iloc[0]
    fix = misread_numbers(values)
    unlike_dates = _unlike_dates(values)
    if forms:
        fix = (
            "Their day and month could be either way round; convert them with pandas.to_datetime "
            "and its format=."
        )
    elif 0 < len(unlike_dates) < len(values) / 2:
        example = unlike_dates.iloc[0]
        fix = f"If that marks a missing date, {_IF_MISSING}."
    fix = fix or "Map names of visits to their times, as in visit.map({'baseline': 0, 'm06': 0.5})."
    raise ValueError(f"time must hold numbers, dates or durations, and has {quote(example)}. {fix}")


def read(values: pd.Series, form: str, first_year: int | None) -> Array:
    """As numbers, with dates and durations in days. They must be of the kind that `form` says."""
    own_form = form if _written_in(values, form) else format_of(values)
    if _kind(own_form) != _kind(form):
        raise ValueError(
            f"The fit's times were {_kind(form)}, and these are {_kind(own_form)}; give "
            f"{_kind(form)}."
        )
    if own_form != form:
        first_year = dates.first_year(values, own_form, "time")
    numbers = values.astype(object) if form == NUMBER else dates.days(values, own_form, first_year)
    times: Array = numbers.to_numpy(dtype=float)
    if not np.isfinite(times).all():
        raise ValueError(
            f"time holds {listing(values[~np.isfinite(times)].unique())}, which is no finite time "
            f"like the others. Correct it; or if it marks a missing one, {_IF_MISSING}."
        )
    return times


def warn_of_codes(times: Array, form: str, known: Array | None = None) -> None:
    """Warn of times that stand for no time. New ones are judged beside the fit's `known` times."""
    if _kind(form) == "dates":
        dates.warn_of_placeholders(times, "time", _IF_MISSING, known)
        return
    beside = np.zeros(0) if known is None else np.tile(known, 3)  # as many as a search needs
    suspects = [x for x in codes.in_times(np.r_[times, beside]).get(0, []) if x not in beside]
    if suspects:
        warn(
            f"time holds {', '.join(f'{x:g}' for x in suspects)}, far from the other times. If "
            f"that marks a missing one, {_IF_MISSING}.",
            DataWarning,
        )


def _kind(form: str) -> str:
    return {NUMBER: "numbers", DURATION: "durations"}.get(form, "dates")


def _written_in(values: pd.Series, form: str) -> bool:
    """Whether text or numbers are to be read by the fit's format, without a guess of their own."""
    if dates.is_native(values) or form in (dates.NATIVE, DURATION):
        return False
    if holds_numbers(values.astype(object)):
        return form == NUMBER or form in dates.COMPACT_FORMATS
    return form != NUMBER


def _unlike_dates(values: pd.Series) -> pd.Series:
    text = values.astype(str).str.strip()
    return values[~text.str.fullmatch(dates.DATE_LIKE) | text.str.contains("9999|0000")]
