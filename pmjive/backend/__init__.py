"""PyTensor as we use it, and every difference between the two PyMC stacks."""
