"""The search for the terms of a pay formula."""
