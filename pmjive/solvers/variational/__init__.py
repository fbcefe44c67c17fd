"""Variational inference on the latent model, with priors learnt by empirical Bayes.

docs/method.md has the equations. `solve` lists the stages, `ascent` raises the ELBO at a given
structure, `search` finds the factors, and `sharing` tests what may be named as shared.
"""
