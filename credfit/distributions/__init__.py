"""Predictive laws, one for each row."""
