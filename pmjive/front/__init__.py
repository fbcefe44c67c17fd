"""`ProJIVE` and `Submodel`, and the steps from a model to its result."""
