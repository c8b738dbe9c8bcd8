"""Whether one fit's model contains another's, from the features that each declares."""

import math
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from typing import Any

from credfit.errors import DataError
from credfit.experience_rating.rating import Rating
from credfit.numerics.features import Classes, Feature, Tied

NOT_NESTED = (
    "restricted is not a special case of this model: {}. Call the test on the larger model, or "
    "compare the two by AIC with compare."
)
_IDLE = "{} has no meaning in restricted, so the p-value is approximate."
Identify = Callable[[Classes], Hashable]  # equal for the same classes of rows in either fit


@dataclass
class Null:
    """How many of the restrictions lie on a boundary, and what the user must be told."""

    edges: int = 0
    caveats: list[str] = field(default_factory=list)


class _Model:
    def __init__(self, rating: Rating, identify: Identify) -> None:
        self.unidentified = rating.fit.estimates.unidentified
        # Of two effects on the same classes, the one that is identified stands for both.
        features = sorted(rating.features(), key=lambda f: f.label not in self.unidentified)
        self.features = {(f.name, f.among and identify(f.among)): f for f in features}

    def held(self, name: str, among: Hashable = None) -> Any:
        """A feature that the model lacks is taken to be 0."""
        feature = self.features.get((name, among))
        return 0.0 if feature is None else self.resolved(feature.held)

    def resolved(self, value: Any, other: "_Model | None" = None) -> Any:
        if not isinstance(value, Tied):
            return value
        lacking = other and other.features.get((value.to, None))
        own = self.features.get((value.to, None))
        to = own.held if own else lacking.plain if lacking else 0.0
        try:
            return value if to is None else value.value(value.constant, to)
        except ZeroDivisionError:
            return value


def _same(a: Any, b: Any) -> bool:
    if isinstance(a, Tied) and isinstance(b, Tied):
        return a.to == b.to and _same(a.constant, b.constant)
    if isinstance(a, float) and isinstance(b, float):
        return math.isclose(a, b, rel_tol=1e-9, abs_tol=1e-300)
    return bool(a == b)


def _mismatch(big: Feature, small: Feature, is_lacking: bool) -> str:
    if big.name == "regimes":
        return big.caveat
    if is_lacking:
        return NOT_NESTED.format(f"this one has nothing like its {small.label}")
    if small.held is None:
        return NOT_NESTED.format(f"it estimates {small.label}, and this one holds {big.label}")
    return NOT_NESTED.format(f"the two differ in {big.label}")


def null_of(full: Rating, restricted: Rating, identify: tuple[Identify, Identify]) -> Null:
    """It refuses models that are not nested."""
    larger, smaller, null = _Model(full, identify[0]), _Model(restricted, identify[1]), Null()
    keys = sorted(
        larger.features | smaller.features, key=lambda key: key[0] not in ("regimes", "law")
    )
    for key in keys:
        either = larger.features.get(key) or smaller.features[key]
        lacking = replace(either, held=either.plain if either.plain is not None else math.nan)
        big, small = (model.features.get(key, lacking) for model in (larger, smaller))
        if big is not lacking and big.label in larger.unidentified:
            continue
        is_idle = small is not lacking and small.label in smaller.unidentified
        if is_idle or (big.needs and all(smaller.held(n, key[1]) == 0 for n in big.needs)):
            if big.held is None and big.is_fatal:
                raise DataError(big.caveat)
            if big.held is None:
                null.edges += 1
                null.caveats += filter(None, [big.caveat or _IDLE.format(big.label) * is_idle])
        elif big.held is None:
            null.edges += any(_same(small.held, edge) for edge in big.edges)
        elif not _same(*(smaller.resolved(f.held, larger) for f in (big, small))):
            raise DataError(_mismatch(big, small, big is lacking))
    return null
