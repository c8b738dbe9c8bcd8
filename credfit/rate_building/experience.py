"""Listing every policyholder's experience factor, for the period that a rate table prices.

A `Pricer` has one fitted model as its part, or a frequency and a severity model. Each part's
``rating`` is its premium formula. The factor of a compound tariff is the product of its parts'
factors, each raised to its calibrated exponent.
"""

import numpy as np

from credfit.dataframes.labels import extend_labels
from credfit.experience_rating.mixed import MixedRating
from credfit.experience_rating.pricer import Pricer
from credfit.rate_building.book import role_column
from credfit.rate_building.period import PricedPeriod
from credfit.rate_building.tabulate import LogTable
from credfit.rates.keys import UNLISTED, Levels


def experience_table(pricer: Pricer, period: PricedPeriod) -> LogTable | None:
    """Return the logs of the factors by id, or None if the model has no experience factor."""
    parts = [part for part in pricer.parts if part.fit.requirements.has_policyholder_effect]
    if not parts:
        return None
    name = role_column(parts[0].fit, "groups")
    assert name is not None
    ids = parts[0].fit.history.ids
    logs = np.zeros(0)
    for part in parts:
        rating = part.rating
        assert isinstance(rating, MixedRating)
        known_ids = part.fit.history.ids
        ordinal = period.ordinal(part.fit)
        periods = None if ordinal is None else np.full(len(known_ids), ordinal)
        factors = rating.posterior_mean(rating.experience(np.arange(len(known_ids)), periods))
        ids, positions = extend_labels(ids, known_ids, repr(name))
        logs = np.r_[logs, np.zeros(len(ids) - len(logs))]
        logs[positions] += pricer.rating.calibration[rating.exponent_name] * np.log(factors)
    order = ids.argsort()
    cells = np.r_[np.arange(len(ids)), UNLISTED][:, None]
    key = Levels(name, ids[order].rename(None), is_id=True)
    return LogTable("Experience", (key,), cells, np.r_[logs[order], 0.0])
