"""Thin adapters for scikit-learn and the scverse."""
