"""What pickles need besides a result's file: the user's families, and the modules of 0.1.0.

A pickle holds the file, and so depends on no module but `pmjive.results.loading`.
"""

import importlib
import pickle
import sys
from collections.abc import Iterable
from contextlib import suppress

import cloudpickle

from pmjive.data import preprocessing
from pmjive.data.preprocessing.steps import Preprocessing
from pmjive.estimates.state import State
from pmjive.model.families.base import CLASSES
from pmjive.model.families.standard import NAMED

_MOVED = {
    "pmjive.data.cohort": "pmjive.data.subjects.cohort",
    "pmjive.data.covariates": "pmjive.data.preprocessing.covariates",
    "pmjive.parameters": "pmjive.components.parameters",
    "pmjive.results.records": "pmjive.estimates.records",
    "pmjive.results.state": "pmjive.estimates.state",
    "pmjive.structure": "pmjive.components.structure",
}


def answer_to_old_names() -> None:
    """Let `pickle` find each class where it was. Fields added since then all have defaults."""
    for old, new in _MOVED.items():
        sys.modules[old] = importlib.import_module(new)
    vars(preprocessing)["Preprocessing"] = Preprocessing


def own_families(state: State) -> list[bytes]:
    """The classes of the user's families, which a worker process has no other way to know."""
    found = []
    for kind in {type(coding.family) for coding in state.preprocessing.codings.values()}:
        if kind.name not in NAMED:
            with suppress(pickle.PicklingError, TypeError):  # the reader must then define it
                found.append(cloudpickle.dumps(kind))
    return found


def define(families: Iterable[bytes]) -> None:
    """Code does not always survive a change of Python; a class of that name then has to exist."""
    for data in families:
        with suppress(Exception):
            kind = pickle.loads(data)
            CLASSES[kind.name] = kind
