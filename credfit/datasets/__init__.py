"""Portfolios to try the models on."""

from credfit.datasets.files import simulate_files
from credfit.datasets.lgpif import fetch_lgpif, fetch_lgpif_claims
from credfit.datasets.simulated import simulate_portfolio

__all__ = ["fetch_lgpif", "fetch_lgpif_claims", "simulate_files", "simulate_portfolio"]
