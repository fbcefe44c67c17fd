"""Variational inference on the latent model, with priors learnt by empirical Bayes.

`ascent` raises the bound at a given structure, and `search` learns the structure. The methods are
those of Klami, Virtanen, Leppäaho and Kaski (2015), Khan and Lin (2017), and Wang and Stephens
(2021).
"""
