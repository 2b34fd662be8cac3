"""Screening: the agent's type is hidden."""
