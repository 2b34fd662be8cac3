"""Formulas: parsed to a tree, evaluated on arrays, differentiated and taken apart."""
