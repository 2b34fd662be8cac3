"""The middle of a report. Each model has a module of its own name, with `body(result, problem)`."""
