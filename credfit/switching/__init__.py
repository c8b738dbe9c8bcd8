"""Risks that switch between regimes (Ferenstein 2020)."""
