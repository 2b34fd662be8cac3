"""Firms as clubs (Prescott and Townsend 2006)."""
