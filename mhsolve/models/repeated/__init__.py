"""Repeated contracts, with promised utility as the state."""
