"""The lottery program behind every model, with its audit and its dual bound."""
