"""From labelled input to validated arrays, preprocessing and sufficient statistics."""
