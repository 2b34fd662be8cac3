"""The mathematical programs that models build, solvers solve and the certificate judges."""
