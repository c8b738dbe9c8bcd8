"""The expressions of a formula, and the interpreter that evaluates them on a table."""
