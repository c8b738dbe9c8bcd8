"""Credibility terms and smooths: penalised blocks of coefficients, and their variances."""
