"""Saved files and pickles, in every format that was ever released."""
