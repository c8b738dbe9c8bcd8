"""What a formula may do to its columns: work row by row, or learn from the rows of the fit."""
