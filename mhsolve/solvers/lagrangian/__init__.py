"""`lagrangian`: the iteration of Shen et al."""
