"""Open a saved result."""

import os

from pmjive.estimates.records import FitRecord
from pmjive.results.fit import Fit
from pmjive.results.posterior import Posterior
from pmjive.storage import files


def load(path: str | os.PathLike[str]) -> Fit | Posterior:
    """Read the fit or posterior that `save` wrote. Nothing in the file is executed.

    Raises
    ------
    ValueError
        If the file is damaged, is not a pmjive result, or comes from a newer pmjive.
    """
    state, record = files.read(path)
    return Fit(state, record) if isinstance(record, FitRecord) else Posterior(state, record)
