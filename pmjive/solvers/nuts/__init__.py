"""NUTS, by nutpie or PyMC."""
