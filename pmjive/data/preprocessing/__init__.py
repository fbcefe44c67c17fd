"""Covariates, centring and scaling, and the way back to the user's units."""
