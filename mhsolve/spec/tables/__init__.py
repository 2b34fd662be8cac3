"""Tables from CSV files, workbooks and data frames: of probabilities, and of types."""
