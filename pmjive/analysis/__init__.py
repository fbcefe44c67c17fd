"""From a result to findings: associations with outside variables, and the leading loadings."""
