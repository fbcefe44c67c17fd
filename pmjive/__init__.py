"""Probabilistic joint and individual variation explained (ProJIVE), in PyMC."""

import importlib
from typing import Any

from pmjive import _compat  # noqa: F401 (first, since it imports ArviZ without its notice)
from pmjive._version import __version__
from pmjive.integrations.scverse import annotate_mudata
from pmjive.messages import ConvergenceWarning, DataWarning, NoiseFloorWarning, RankWarning
from pmjive.model import ProJIVE
from pmjive.priors import Priors
from pmjive.ranks.select import select_ranks
from pmjive.results.fit import Fit
from pmjive.results.loading import load
from pmjive.results.posterior import Posterior
from pmjive.simulation.distance import chordal_distance
from pmjive.simulation.generate import Simulation, simulate, simulate_feng

__all__ = [
    "ConvergenceWarning",
    "DataWarning",
    "Fit",
    "NoiseFloorWarning",
    "Posterior",
    "Priors",
    "ProJIVE",
    "ProJIVETransformer",
    "RankWarning",
    "Simulation",
    "__version__",
    "annotate_mudata",
    "chordal_distance",
    "load",
    "select_ranks",
    "simulate",
    "simulate_feng",
]


def __getattr__(name: str) -> Any:
    """Import on first use what would slow every import down."""
    if name == "ProJIVETransformer":
        return importlib.import_module("pmjive.integrations.scikit_learn").ProJIVETransformer
    raise AttributeError(f"module 'pmjive' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
