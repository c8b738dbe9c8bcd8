"""The parameters of a switching model, their scales on given data, and where to start."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from credfit.errors import DataError, listing
from credfit.model_frame.rows import Rows
from credfit.numerics.jet import Array
from credfit.numerics.parameters import (
    Between,
    FromZero,
    Linear,
    Log,
    Parameter,
    Scale,
    StructuralParameters,
    Values,
    dispersion,
    heterogeneity,
)
from credfit.switching.families import EDGE, Family, Regime
from credfit.switching.laws import SwitchingLaw


def parameters_of(family: Family, law: SwitchingLaw) -> tuple[Parameter, ...]:
    parameters, (low, high) = [], family.mean_range
    for j in range(1, law.regimes + 1):
        alike = f"At inf, the contracts in regime {j} differ no more than chance explains."
        mean = Parameter(
            f"mean_{j}", Linear(), low, high, at_edge=f"Regime {j} has one outcome only."
        )
        parameters += [mean, heterogeneity(f"kappa_{j}", reciprocal=0.0, at_edge=alike)]
        parameters += [dispersion(f"phi_{j}")] * family.has_phi
    chance = Between(EDGE, 1.0 - EDGE)
    for name in (name for names in law.simplices for name in names):
        reason = "The data are explained best if that event never happens, or always does."
        parameters.append(
            Parameter(name, chance, high=1.0, edges=(0.0, 1.0), null=0.0, at_edge=reason)
        )
    return tuple(parameters)


@dataclass(frozen=True)
class Typical:
    """The data's own units: mean level, spread by row, dispersion, a contract's weight."""

    mean: float
    sd: float
    phi: float
    weight: float

    @classmethod
    def of(cls, rows: Rows, eta: Array, family: Family) -> "Typical":
        with np.errstate(all="ignore"):  # a table with every parameter fixed may have one row
            x, w = family.standardised(rows, eta)
            mean, weights = np.average(x, weights=w), rows.total(w)
            own = (rows.total(w * x) / weights)[rows.group]
            squares = (
                w * (x - own) ** 2 / family.unit_variance(own if family.has_phi else np.array(mean))
            )
            sd = np.sqrt(np.average((x - mean) ** 2, weights=w))
            phi = squares.sum() / (len(x) - len(weights)) or np.nan
            if not np.isfinite(phi):
                phi = sd * sd * w.mean() / family.unit_variance(np.array(mean))
        sizes = [value if 0 < value < np.inf else 1.0 for value in (sd, phi, weights.mean())]
        return cls(mean, *sizes)


class SwitchingParameters(StructuralParameters):
    """Each free probability is a share of what the earlier ones in its set leave over."""

    def __init__(
        self, family: Family, law: SwitchingLaw, fixed: dict[str, float], typical: Typical
    ) -> None:
        self.family, self.law, self.typical = family, law, typical
        parameters = [replace(p, scale=self._scale(p)) for p in parameters_of(family, law)]
        super().__init__(parameters, fixed)
        self._sets = []
        for names in law.simplices:
            left = 1.0 - sum(self.held.get(name, 0.0) for name in names)
            if left < -1e-12:
                raise DataError(f"The fixed values of {listing(names)} add up to more than 1.")
            self._sets.append((max(left, 0.0), [name for name in names if name not in self.held]))

    @property
    def is_symmetric(self) -> bool:
        """Whether the regimes' labels are interchangeable."""
        is_plain = all(self.law.defaults.get(name) == value for name, value in self.held.items())
        return self.law.kind in ("mixture", "markov") and is_plain

    def _swapped(self, values: Values, j: int, k: int) -> Values:
        order = np.arange(self.law.regimes)
        order[[j, k]] = k, j
        own = {
            f"{stem}_{new + 1}": values.get(f"{stem}_{old + 1}")
            for new, old in enumerate(order)
            for stem in ("mean", "1/kappa", "phi")
        }
        return self.law.renamed(values, order) | own

    def in_order(self, values: Values) -> Values:
        """The same model, with any two regimes whose labels are interchangeable ordered by mean."""
        if self.law.kind not in ("mixture", "markov"):
            return values
        held = self._held_values()
        for j, k in itertools.combinations(range(self.law.regimes), 2):
            other = self._swapped(values, j, k)
            is_alike = all(
                np.isclose(other[key], value, 1e-12, 1e-15) for key, value in held.items()
            )
            if is_alike and values[f"mean_{j + 1}"] > values[f"mean_{k + 1}"]:
                values = other
        return values

    def _scale(self, p: Parameter) -> Scale:
        typical, family = self.typical, self.family
        if p.name.startswith("kappa"):
            most = 1e4 / (typical.phi if family.has_phi else 1.0)
            high = most if family.has_heavy_tail else 1e7 / typical.weight
            return FromZero(0.05 / typical.weight, high=high)
        if p.name.startswith("phi"):
            return Log(low=1e-6 * typical.phi)
        is_mean = p.name.startswith("mean")
        return family.mean_scale(typical.mean or 1.0, typical.sd) if is_mean else p.scale

    def linked(self, values: Values) -> Values:
        values = dict(values)
        for left, names in self._sets:
            for name in names:
                values[name], left = values[name] * left, (1.0 - values[name]) * left
        return values

    def unlinked(self, values: Values) -> Values:
        values = dict(values)
        for left, names in self._sets:
            for name in names:
                values[name], left = values[name] / max(left, EDGE), left - values[name]
        return values

    def with_regimes(self, means: list[float], spread: float, phi: float) -> Values:
        values: Values = dict(self.law.defaults)
        for j, mean in enumerate(means, start=1):
            values |= {f"mean_{j}": mean, f"1/kappa_{j}": spread, f"phi_{j}": phi}
        return values

    def first_start(self) -> Values:
        """For the model with one regime."""
        typical = self.typical
        most = 0.5 / self.typical.phi if self.family.has_heavy_tail else np.inf
        return self.with_regimes([typical.mean], min(1.0 / typical.weight, most), typical.phi)

    def starts(self, one: Regime) -> list[Values]:
        """Regimes set apart in several ways, from the fit with one regime."""
        ladder = np.linspace(-1.0, 1.0, self.law.regimes)
        spread = 0.7 * one.spread + 0.02 / self.typical.weight
        patterns = [0.4 * ladder, 0.8 * ladder + 0.7, 0.8 * ladder - 0.7]
        if not self.is_symmetric:
            patterns = [0.4 * ladder, -0.4 * ladder, 0.7 * (ladder + 1.0), -0.7 * (ladder + 1.0)]
        sd = np.sqrt(one.phi * (one.spread + 1.0 / self.typical.weight))
        means = (self.family.moved(one.mean, sd, steps) for steps in patterns)
        return [self.with_regimes(list(own), spread, one.phi) for own in means]
