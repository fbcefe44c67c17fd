"""Families: how a block's linear predictor becomes its observations."""
