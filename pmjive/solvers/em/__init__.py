"""The EM, which is the reference solver of the likelihood."""
