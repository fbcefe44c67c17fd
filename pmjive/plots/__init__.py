"""Plots in matplotlib, which draw on the axes that they are given, or new ones, and return them.

A group of components has one colour throughout. Given a posterior, plots show 90% intervals.
Those of the predictors' effects are of 95%.
"""

from pmjive.plots.cohorts import scores_by_site, trajectories, variance_by_level
from pmjive.plots.cortex import brain
from pmjive.plots.diagnostics import availability, convergence, predictive_check
from pmjive.plots.findings import cross_validation, enrichment
from pmjive.plots.makeup import (
    decomposition,
    loadings_heatmap,
    top_loadings,
    variance_explained,
)
from pmjive.plots.outcomes import calibration, outcome_sources, predicted, roc, survival
from pmjive.plots.predictors import effects, group_trajectories
from pmjive.plots.ranks import rank_evidence, scree
from pmjive.plots.screening import brain_profile, centiles, matching, profile
from pmjive.plots.subjects import scores, scores_against, scores_by_group

__all__ = [
    "availability",
    "brain",
    "brain_profile",
    "calibration",
    "centiles",
    "convergence",
    "cross_validation",
    "decomposition",
    "effects",
    "enrichment",
    "group_trajectories",
    "loadings_heatmap",
    "matching",
    "outcome_sources",
    "predicted",
    "predictive_check",
    "profile",
    "rank_evidence",
    "roc",
    "scores",
    "scores_against",
    "scores_by_group",
    "scores_by_site",
    "scree",
    "survival",
    "top_loadings",
    "trajectories",
    "variance_by_level",
    "variance_explained",
]
