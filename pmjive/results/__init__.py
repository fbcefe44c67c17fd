"""The labelled `Fit` and `Posterior` that users hold."""
