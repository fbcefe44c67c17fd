"""Probabilistic joint and individual variation explained (ProJIVE), in PyMC."""

import importlib
from typing import Any

import pmjive.backend.compat  # noqa: F401  (first, since it imports PyMC without its warnings)
from pmjive._version import __version__
from pmjive.analysis.associations import associate
from pmjive.analysis.enrichment import enrich
from pmjive.analysis.mixups import find_mixups
from pmjive.analysis.replication.report import CrossValidation
from pmjive.analysis.replication.validation import cross_validate
from pmjive.analysis.top import top_loadings
from pmjive.backend import compat  # noqa: F401 (first, since it imports ArviZ without its notice)
from pmjive.checks.identifiability import Identifiability
from pmjive.checks.predictive import PredictiveCheck
from pmjive.data.reading.laboratory import parse_limits
from pmjive.data.reading.survival import Survival
from pmjive.front.projive import ProJIVE
from pmjive.front.step import GibbsStep
from pmjive.front.submodel import Submodel
from pmjive.integrations.scverse import annotate_mudata
from pmjive.model.families.base import Family
from pmjive.priors import Priors
from pmjive.ranks.select import select_ranks
from pmjive.ranks.selection import RankSelection
from pmjive.results.fit import Fit
from pmjive.results.intervals import Intervals
from pmjive.results.loading import load
from pmjive.results.posterior import Posterior
from pmjive.results.variational import VariationalFit
from pmjive.simulation.distance import chordal_distance
from pmjive.simulation.generate import Simulation, simulate, simulate_feng
from pmjive.storage import pickles
from pmjive.support.messages import ConvergenceWarning, DataWarning, NoiseFloorWarning, RankWarning

pickles.answer_to_old_names()

__all__ = [
    "ConvergenceWarning",
    "CrossValidation",
    "DataWarning",
    "Family",
    "Fit",
    "GibbsStep",
    "Identifiability",
    "Intervals",
    "NoiseFloorWarning",
    "Posterior",
    "PredictiveCheck",
    "Priors",
    "ProJIVE",
    "ProJIVETransformer",
    "RankSelection",
    "RankWarning",
    "Simulation",
    "Submodel",
    "Survival",
    "VariationalFit",
    "__version__",
    "annotate_mudata",
    "associate",
    "chordal_distance",
    "cross_validate",
    "datasets",
    "enrich",
    "find_mixups",
    "load",
    "parse_limits",
    "plots",
    "priors",
    "select_ranks",
    "simulate",
    "simulate_feng",
    "top_loadings",
    "write_report",
]


def __getattr__(name: str) -> Any:
    """Import on first use what would slow every import down."""
    if name in ("plots", "datasets"):
        return importlib.import_module(f"pmjive.{name}")
    if name == "ProJIVETransformer":
        return importlib.import_module("pmjive.integrations.scikit_learn").ProJIVETransformer
    if name == "write_report":
        return importlib.import_module("pmjive.report.page").write_report
    raise AttributeError(f"module 'pmjive' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
