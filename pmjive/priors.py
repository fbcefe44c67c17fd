"""Priors on loadings and noise."""

from pmjive.model.priors import ARD, Horseshoe, Priors

__all__ = ["ARD", "Horseshoe", "Priors"]
