"""Starts, the EM, `find_MAP` and NUTS: arrays in, arrays out."""
