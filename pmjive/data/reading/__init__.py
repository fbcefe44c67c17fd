"""One table, in whatever container, as numbers and labels; and guesses at what went wrong."""
