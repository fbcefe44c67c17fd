"""A blocked Gibbs sampler of the latent PyMC model. `sweep` has one iteration, from end to end.

`reading` finds the priors in the PyMC graph, and `variables` converts between its variables and a
`Draw`. docs/method.md has the equations.
"""
