"""The doors to other people's solvers."""
