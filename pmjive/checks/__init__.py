"""Whether a model suits its data: predictive checks, resamples and identifiability."""
