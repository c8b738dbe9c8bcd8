"""Treat a tariff for all claims together, and a tariff for each peril, in the same way.

The report keeps its models and exhibits in dictionaries by the name of the peril. If the claims are
not split by peril, such a dictionary has one entry, under the empty name `ALL_CLAIMS`.
"""

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import pandas as pd

from credfit.compound.multi_peril import MultiPeril
from credfit.perils import for_each_peril
from credfit.pricing.experience import peril_suffix

T = TypeVar("T")
R = TypeVar("R")

ALL_CLAIMS = ""


def column_suffix(peril: str) -> str:
    """Return the ending of the names of a peril's columns, as in "claim_total_theft"."""
    return "" if peril == ALL_CLAIMS else peril_suffix(peril)


def with_peril(peril: str, text: str) -> str:
    """Put the peril's name, if there is one, before a heading or a sentence."""
    return text if peril == ALL_CLAIMS else f"{peril}: {text}"


def map_perils(by_peril: Mapping[str, T], job: Callable[[str, T], R]) -> dict[str, R]:
    """Return ``job(peril, value)`` for each peril. A warning or an error names its peril."""
    if ALL_CLAIMS in by_peril:
        return {ALL_CLAIMS: job(ALL_CLAIMS, by_peril[ALL_CLAIMS])}
    return for_each_peril(by_peril, job)


def join_tariffs(tariffs: Mapping[str, Any]) -> Any:
    """Return the one tariff for all claims, or the sum of the perils' tariffs."""
    return tariffs[ALL_CLAIMS] if ALL_CLAIMS in tariffs else MultiPeril(tariffs)


def split_tariff(tariff: Any) -> dict[str, Any]:
    """Return the tariff of each peril. This undoes `join_tariffs`."""
    return dict(tariff) if isinstance(tariff, MultiPeril) else {ALL_CLAIMS: tariff}


def component_models(tariff: Any) -> list[Any]:
    """Return the frequency and severity models of all perils, each with its ``fit``."""
    return [part for one in split_tariff(tariff).values() for part in one._pricer.parts]


def stack_perils(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Stack tables whose index means nothing. With perils, a first column "peril" is added."""
    if ALL_CLAIMS in tables:
        return tables[ALL_CLAIMS]
    return pd.concat(tables, names=["peril"]).reset_index("peril").reset_index(drop=True)
