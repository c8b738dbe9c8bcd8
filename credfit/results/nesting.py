"""This module decides whether one model is a special case of another, apart from their formulas.

The likelihood-ratio test calls `compare_structures` with the *full* and the *restricted* model,
each as its `Rating`. A rating describes its model as a list of `Feature` objects, one for each way
in which models differ: the distribution of the response, a dispersion, a random effect's variance.

- A feature's ``held`` is the value at which the model fixes it, or None if it is estimated. It is a
  `TiedValue` if the value is a function of a constant and of another feature.
- ``plain`` is the value at which it drops out of the model, such as a variance of 0, if it has one.
- ``edges`` are the values on the boundary of its range.
- ``among`` names the grouping of the rows that share a random effect.
- ``needs`` names other features. If all of them are 0, this one has no effect on the likelihood.
- ``label`` is its name for the user.

The full model contains the restricted one if it estimates each feature, or fixes it at the same
value.
"""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

from credfit.errors import DataError
from credfit.experience_rating.rating import Rating
from credfit.numerics.features import Feature, RowGrouping, TiedValue

# A function that gives a key for one of a model's groupings of the rows. The keys of two models are
# equal if their groupings are the same.
GroupingKey: TypeAlias = Callable[[RowGrouping], Hashable]

# A difference in the number of regimes or in the response's distribution is the best cause to name.
_COMPARED_FIRST = ("regimes", "law")
_ROUNDING = 1e-9  # Fixed values count as equal within this relative difference.


def not_nested_error(cause: str) -> DataError:
    return DataError(
        f"restricted is not a special case of this model: {cause}. Call the test on the larger "
        "model, or compare the two by AIC with compare."
    )


@dataclass
class NullHypothesis:
    """What the test must know of the restrictions that turn the full model into the restricted one.

    Attributes
    ----------
    n_on_boundary
        The number of parameters that they put on the boundary of a range, or leave without meaning.
    caveats
        The warnings to give about the p-value.
    """

    n_on_boundary: int = 0
    caveats: list[str] = field(default_factory=list)


class _ModelFeatures:
    """One model's features, keyed by their name and the key of their grouping, or None."""

    def __init__(self, rating: Rating, grouping_key: GroupingKey) -> None:
        self._unidentified = rating.fit.estimates.unidentified
        self.by_key: dict[tuple[str, Hashable], Feature] = {}
        # Of two random effects with the same grouping, the identified one stands for both. So it
        # comes last, and overwrites the other.
        for feature in sorted(rating.features(), key=self.is_identified):
            grouping = None if feature.among is None else grouping_key(feature.among)
            self.by_key[feature.name, grouping] = feature

    def is_identified(self, feature: Feature) -> bool:
        return feature.label not in self._unidentified

    def is_zero(self, name: str, grouping: Hashable) -> bool:
        """Say whether the model lacks this feature, or fixes it at 0."""
        feature = self.by_key.get((name, grouping))
        return feature is None or bool(self.evaluate(feature.held) == 0)

    def evaluate(self, value: Any, other_model: "_ModelFeatures | None" = None) -> Any:
        """Turn a `TiedValue` into a number, if this model fixes the feature that it depends on.

        If this model lacks that feature, its plain value in ``other_model`` is used, or else 0.
        Any other value, and one that cannot be evaluated, is returned as it is.
        """
        if not isinstance(value, TiedValue):
            return value
        key = (value.to, None)
        if key in self.by_key:
            argument = self.by_key[key].held
        elif other_model is not None and key in other_model.by_key:
            argument = other_model.by_key[key].plain
        else:
            argument = 0.0
        if argument is None:
            return value
        try:
            return value.value(value.constant, argument)
        except ZeroDivisionError:
            return value


def _are_equal(first: Any, second: Any) -> bool:
    """Compare two fixed values, which may be numbers, names or `TiedValue` values."""
    if isinstance(first, TiedValue) and isinstance(second, TiedValue):
        return first.to == second.to and _are_equal(first.constant, second.constant)
    if isinstance(first, float) and isinstance(second, float):
        return math.isclose(first, second, rel_tol=_ROUNDING, abs_tol=1e-300)
    return bool(first == second)


def _mismatch_error(in_full: Feature, in_restricted: Feature, full_lacks_it: bool) -> DataError:
    """Explain a feature that the full model fixes, and the restricted model has otherwise."""
    if in_full.name == "regimes":
        return DataError(in_full.caveat)
    if full_lacks_it:
        return not_nested_error(f"this one has nothing like its {in_restricted.label}")
    if in_restricted.held is None:
        cause = f"it estimates {in_restricted.label}, and this one holds {in_full.label}"
        return not_nested_error(cause)
    return not_nested_error(f"the two differ in {in_full.label}")


def _caveats_without_meaning(feature: Feature, is_unidentified: bool) -> list[str]:
    """Return the warnings for an estimated feature that has no effect under the null hypothesis.

    The statistic then has no standard distribution (Davies 1977). A feature may bring its own
    ``caveat`` for this case, which is raised as an error if it ``is_fatal``.
    """
    if feature.is_fatal:
        raise DataError(feature.caveat)
    if feature.caveat:
        return [feature.caveat]
    if is_unidentified:
        return [f"{feature.label} has no meaning in restricted, so the p-value is approximate."]
    return []


def compare_structures(
    full_rating: Rating,
    restricted_rating: Rating,
    full_grouping_key: GroupingKey,
    restricted_grouping_key: GroupingKey,
) -> NullHypothesis:
    """Count the restrictions that lie on a boundary, or raise an error if there is no nesting."""
    full = _ModelFeatures(full_rating, full_grouping_key)
    restricted = _ModelFeatures(restricted_rating, restricted_grouping_key)
    all_features = restricted.by_key | full.by_key
    keys = sorted(full.by_key | restricted.by_key, key=lambda key: key[0] not in _COMPARED_FIRST)
    null = NullHypothesis()
    for key in keys:
        _, grouping = key
        # A model that lacks a feature has it fixed at its plain value. NaN is equal to no value.
        feature = all_features[key]
        absent = replace(feature, held=math.nan if feature.plain is None else feature.plain)
        in_full = full.by_key.get(key, absent)
        in_restricted = restricted.by_key.get(key, absent)
        if key in full.by_key and not full.is_identified(in_full):
            continue  # It is not counted among the full model's parameters.

        is_estimated = in_full.held is None
        is_unidentified = key in restricted.by_key and not restricted.is_identified(in_restricted)
        is_switched_off = bool(in_full.needs) and all(
            restricted.is_zero(name, grouping) for name in in_full.needs
        )
        if is_unidentified or is_switched_off:  # Under the null hypothesis, any value will do.
            if is_estimated:
                null.caveats += _caveats_without_meaning(in_full, is_unidentified)
                null.n_on_boundary += 1
        elif is_estimated:
            if any(_are_equal(in_restricted.held, edge) for edge in in_full.edges):
                null.n_on_boundary += 1
        else:
            full_value = restricted.evaluate(in_full.held, full)
            restricted_value = restricted.evaluate(in_restricted.held, full)
            if not _are_equal(full_value, restricted_value):
                raise _mismatch_error(in_full, in_restricted, full_lacks_it=key not in full.by_key)
    return null
