"""`hybrid`: Su and Judd's LP and MPEC."""
