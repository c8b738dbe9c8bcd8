"""Steps before and after a fit: from claims to a policy table, and from factors to a filing."""

from credfit.pricing.changes import rate_change
from credfit.pricing.claims import aggregate_claims
from credfit.pricing.exposure import earned_exposure
from credfit.pricing.factors import cap_factors, limited_fluctuation

__all__ = [
    "aggregate_claims",
    "cap_factors",
    "earned_exposure",
    "limited_fluctuation",
    "rate_change",
]
