"""What is assumed: the PyMC model, its priors and families, and the Gaussian density.

Read `generative.py` first.
"""
