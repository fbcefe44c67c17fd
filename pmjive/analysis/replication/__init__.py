"""Whether a model's findings hold in subjects that it has not seen."""
