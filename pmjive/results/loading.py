"""Open a saved result."""

import os

from pmjive.estimates.records import FitRecord, SamplingRecord
from pmjive.estimates.state import State
from pmjive.results.fit import Fit
from pmjive.results.posterior import Posterior
from pmjive.results.variational import VariationalFit
from pmjive.storage import files, pickles


def load(path: str | os.PathLike[str]) -> Fit | Posterior:
    """Read the fit or posterior that `save` wrote. Nothing in the file is executed.

    Raises
    ------
    ValueError
        If the file is damaged, is not a pmjive result, or comes from a newer pmjive.
    """
    return _result(*files.read(path))


def unpickle(data: bytes, *families: bytes) -> Fit | Posterior:
    """Every pickle of a result names this function, so it must never move."""
    pickles.define(families)
    return _result(*files.from_bytes(data))


def _result(state: State, record: FitRecord | SamplingRecord) -> Fit | Posterior:
    if isinstance(record, SamplingRecord):
        return Posterior(state, record)
    return (Fit if state.belief is None else VariationalFit)(state, record)
