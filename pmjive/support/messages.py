"""Warning classes, and the helpers that word warnings and errors."""

import numbers
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np

_PACKAGE = str(Path(__file__).parents[1] / "_")[:-1]
_RECORDED: ContextVar[list[str] | None] = ContextVar("pmjive_warnings", default=None)


class NoMeaning(ValueError, AttributeError):
    """Says why, and still lets `hasattr` and tab completion pass over the attribute."""


class ConvergenceWarning(UserWarning):
    """A solver or the sampler stopped before its result could be trusted."""


class NoiseFloorWarning(UserWarning):
    """A noise variance fell to its floor: the model reproduces those features exactly."""


class DataWarning(UserWarning):
    """Part of the input was set aside, or looks like a mistake."""


class RankWarning(UserWarning):
    """Rank selection stopped at one of its limits."""


def warn(message: str, category: type[Warning]) -> None:
    """Warn at the first frame outside the package, which is the user's own line."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level = level + 1
    recorded = _RECORDED.get()
    if recorded is not None:
        recorded.append(message)
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def recording() -> Iterator[list[str]]:
    """Collect the texts of our own warnings, which are still given as usual."""
    recorded: list[str] = []
    token = _RECORDED.set(recorded)
    try:
        yield recorded
    finally:
        _RECORDED.reset(token)


def as_label(value: Any) -> Any:
    """A plain label from one that xarray or NumPy handed out."""
    plain = getattr(value, "ndim", None) == 0 and not isinstance(value, np.datetime64)
    return value.item() if plain else value


def as_labels(values: Any) -> list[Any]:
    """A list of plain labels, from one label or from several in any container."""
    one = isinstance(values, str | numbers.Integral) or getattr(values, "ndim", None) == 0
    return [as_label(each) for each in ([values] if one else values)]


def quote(label: Any) -> str:
    """Show a label as the user would type it: ``3``, not ``np.int64(3)``."""
    return repr(label.item() if isinstance(label, np.number | np.str_ | np.bool_) else label)


def listing(labels: Iterable[Any], limit: int = 8) -> str:
    """Quote the first few labels and count the rest."""
    items = list(labels)
    shown = ", ".join(quote(label) for label in items[:limit])
    return shown if len(items) <= limit else f"{shown} and {len(items) - limit:,} more"


def count(number: int, noun: str) -> str:
    """``1 subject``, ``2 subjects``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {listing(choices, 20)}; got {value!r}.")


def check_integer(name: str, value: Any, minimum: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a whole number, {minimum} or more; got {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be {minimum} or more; got {value}.")
    return int(value)


def check_fraction(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must be a number between 0 and 1; got {value!r}.")
    return float(value)


def check_positive(name: str, value: Any) -> float:
    if not isinstance(value, numbers.Real) or not 0 < float(value) < np.inf:
        raise ValueError(f"{name} must be a positive number; got {value!r}.")
    return float(value)


def check_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False; got {value!r}.")
    return bool(value)


def generator(random_seed: Any, default: int | None = 0) -> np.random.Generator:
    """A random generator of our own; NumPy's global one is never touched."""
    try:
        return np.random.default_rng(default if random_seed is None else random_seed)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"random_seed must be a non-negative integer or a NumPy Generator; got {random_seed!r}."
        ) from error
