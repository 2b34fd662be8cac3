"""Text to Problem: decoding, overrides, parameters, grids, technology and the other tables."""
