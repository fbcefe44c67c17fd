"""What pickles need besides a result's file: the user's families, and earlier releases' modules.

A pickle holds the file, and so depends on no module but `pmjive.results.loading`.
"""

import importlib
import pickle
import sys
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import cloudpickle
import numpy as np

from pmjive.data import preprocessing
from pmjive.data.preprocessing import study
from pmjive.data.preprocessing.steps import Preprocessing
from pmjive.estimates.state import State
from pmjive.model import noise_priors
from pmjive.model.families.base import CLASSES
from pmjive.model.families.standard import NAMED
from pmjive.model.loading_priors import GroupLoadings

_MOVED = {
    "pmjive.data.cohort": "pmjive.data.subjects.cohort",
    "pmjive.data.covariates": "pmjive.data.preprocessing.covariates",
    "pmjive.model.learnt": "pmjive.model.noise_priors",
    "pmjive.parameters": "pmjive.components.parameters",
    "pmjive.results.records": "pmjive.estimates.records",
    "pmjive.results.state": "pmjive.estimates.state",
    "pmjive.structure": "pmjive.components.structure",
}


class _NormalLoadings(GroupLoadings):
    """In the learnt priors of 5fdc2d0. It becomes a `GroupLoadings` as it is read."""

    def __setstate__(self, old: dict[str, Any]) -> None:
        vars(self).update(block="", weights=np.diag(old["sd"]), mixed=False, slab=old["slab"])
        object.__setattr__(self, "__class__", GroupLoadings)


def answer_to_old_names() -> None:
    """Let `pickle` find each class where it was. Fields added since then all have defaults."""
    for old, new in _MOVED.items():
        sys.modules[old] = importlib.import_module(new)
    vars(preprocessing)["Preprocessing"] = Preprocessing
    vars(study)["Study"] = study.StudyDesign
    vars(noise_priors).update(NormalLoadings=_NormalLoadings, MixedLoadings=GroupLoadings)


def own_families(state: State) -> list[bytes]:
    """The classes of the user's families, which a worker process has no other way to know."""
    families = []
    for kind in {type(coding.family) for coding in state.preprocessing.codings.values()}:
        if kind.name not in NAMED:
            with suppress(pickle.PicklingError, TypeError):  # the reader must then define it
                families.append(cloudpickle.dumps(kind))
    return families


def define(families: Iterable[bytes]) -> None:
    """Code does not always survive a change of Python; a class of that name then has to exist."""
    for data in families:
        with suppress(Exception):
            kind = pickle.loads(data)
            CLASSES[kind.name] = kind
