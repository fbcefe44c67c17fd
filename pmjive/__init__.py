"""Probabilistic joint and individual variation explained (ProJIVE), in PyMC."""

from pmjive import _compat  # noqa: F401 (first, since it imports ArviZ without its notice)
from pmjive._version import __version__
from pmjive.messages import ConvergenceWarning, DataWarning, NoiseFloorWarning
from pmjive.model import ProJIVE
from pmjive.priors import Priors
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
    "Simulation",
    "__version__",
    "chordal_distance",
    "load",
    "simulate",
    "simulate_feng",
]
