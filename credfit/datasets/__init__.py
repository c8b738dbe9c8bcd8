"""Portfolios to try the models on."""

from credfit.datasets.lgpif import fetch_lgpif
from credfit.datasets.simulated import simulate_portfolio

__all__ = ["fetch_lgpif", "simulate_portfolio"]
