"""Labelled results: fits and posteriors, what they predict, and how they are stored."""
