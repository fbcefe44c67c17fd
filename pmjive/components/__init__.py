"""Groups of components, their ranks, their parameters and their rotations."""
