"""Public tools for the steps before and after a fit. None of them takes a fitted model.

Before a fit, `experience_table` turns a policy file and a claims file into a table by policyholder
and period. `earned_exposure` and `aggregate_claims` are its two main steps on their own. After a
fit, `cap_factors` limits the experience factors, and `rate_change` shows who pays more.
`limited_fluctuation` is the classical credibility rule.

A model's premiums are not computed here. That is the job of the private package
``credfit.experience_rating``, which turns a fit's estimates and claims history into premiums.
"""

from credfit.pricing.changes import rate_change
from credfit.pricing.claims import aggregate_claims
from credfit.pricing.experience import experience_table
from credfit.pricing.exposure import earned_exposure
from credfit.pricing.factors import cap_factors, limited_fluctuation

__all__ = [
    "aggregate_claims",
    "cap_factors",
    "earned_exposure",
    "experience_table",
    "limited_fluctuation",
    "rate_change",
]
