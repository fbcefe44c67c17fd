"""Results pickled by pmjive 0.1.0, which name the modules that their classes then lay in.

Pickles now hold a result's file, and so depend on no module but `pmjive.results.loading`.
"""

import importlib
import sys
from types import ModuleType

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
    package: ModuleType = importlib.import_module("pmjive.data.preprocessing")
    vars(package)["Preprocessing"] = importlib.import_module(
        f"{package.__name__}.steps"
    ).Preprocessing
