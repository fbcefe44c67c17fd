"""Replicates and resamples of the data, and what they say about a model: arrays in, arrays out."""
