"""Figures for a paper. Importing a module from here loads matplotlib, so do it only to draw."""
