"""Static moral hazard."""
