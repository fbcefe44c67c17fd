"""Open a saved result, and pickle one as its file."""

import copyreg
import os
from typing import Any

from pmjive.estimates.records import FitRecord, SamplingRecord
from pmjive.estimates.state import State
from pmjive.results.fit import Fit
from pmjive.results.posterior import Posterior
from pmjive.results.variational import VariationalFit
from pmjive.storage import files, pickles
from pmjive.storage.label_codec import UnsavableLabel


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
    return (VariationalFit if state.posterior.variational else Fit)(state, record)


def _reduce(result: Any) -> Any:
    try:
        data = files.to_bytes(result._state, result._record)
    except UnsavableLabel:  # such a pickle serves this version of pmjive alone
        return type(result), (result._state, result._record)
    return unpickle, (data, *pickles.own_families(result._state))


for _kind in (Fit, VariationalFit, Posterior):
    copyreg.pickle(_kind, _reduce)
