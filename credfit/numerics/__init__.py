"""Numerical routines on arrays: optimisation, derivatives, special functions and linear algebra.

This package is private, and nothing in it knows about data frames or model formulas.
"""
