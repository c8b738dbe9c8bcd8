"""A table and a formula to clean rows by policyholder. Input is checked here, once."""
