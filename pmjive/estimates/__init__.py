"""A solver's answer as plain numbers, and what follows from it: alignment, predictions, labels."""
