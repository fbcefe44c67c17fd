"""`pm.find_MAP`, under flat priors or the user's."""
