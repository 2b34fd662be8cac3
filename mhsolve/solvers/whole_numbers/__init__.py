"""Pay on a grid that may not be random, which makes an integer program."""
