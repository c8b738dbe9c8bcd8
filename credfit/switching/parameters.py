"""The structural parameters of `RegimeSwitching`: their ranges, scales and starting values.

The *structural* parameters are all but the regression coefficients. In regime j, a contract's risk
level has a prior with the mean ``mean_j`` and the weight ``kappa_j``, and a response may have the
dispersion ``phi_j``. A `ConjugatePair` gives those distributions. The `SwitchingLaw` adds the
probabilities of starting in the regimes and of moving between them.

A dictionary of `Values` has kappa_j in the form "1/kappa_j", so that a regime whose contracts are
all alike lies at 0 and not at infinity. A `Scale` is the transformation in which the optimiser
moves a value: `Log1pScale`, for example, is linear below its first argument and logarithmic above.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from credfit.errors import DataError, format_items
from credfit.model_frame.rows import Rows
from credfit.numerics.jet import Array
from credfit.numerics.parameters import (
    LinearScale,
    Log1pScale,
    LogitScale,
    LogScale,
    Parameter,
    Scale,
    StructuralParameters,
    Values,
    dispersion,
    heterogeneity,
)
from credfit.switching.conjugate_pairs import MIN_PROBABILITY, ConjugatePair, Regime
from credfit.switching.laws import SwitchingLaw

_ROUNDING_ERROR = 1e-12  # Fixed probabilities may exceed a total of 1 by this much.

# The limits and scales of the search, in the units of a `DataScale`
_LINEAR_WEIGHT_OVER_KAPPA = 0.05  # Below it a contract has little credibility, and steps are even.
_MAX_WEIGHT_OVER_KAPPA = 1e7  # A contract then has full credibility.
_MAX_PHI_OVER_KAPPA = 1e4  # A heavy tail then has the index 1.0001, and hardly a finite mean.
_MIN_RELATIVE_PHI = 1e-6  # A regime that reaches it has collapsed onto a few observations.


def _regime_parameters(pair: ConjugatePair, number: int) -> list[Parameter]:
    low, high = pair.mean_range
    constant_response = f"In regime {number}, the response takes only one value."
    no_heterogeneity = (
        f"At kappa_{number} = inf, the contracts in regime {number} differ no more than chance "
        "explains."
    )
    parameters = [
        Parameter(f"mean_{number}", LinearScale(), low, high, at_edge=constant_response),
        heterogeneity(f"kappa_{number}", reciprocal=0.0, at_edge=no_heterogeneity),
    ]
    if pair.has_phi:
        parameters.append(dispersion(f"phi_{number}"))
    return parameters


def _probability_parameter(name: str) -> Parameter:
    return Parameter(
        name,
        LogitScale(MIN_PROBABILITY, 1.0 - MIN_PROBABILITY),
        high=1.0,
        edges=(0.0, 1.0),  # Both ends of the range are allowed.
        null=0.0,  # Here the model becomes a smaller one.
        at_edge="The data are explained best if that event never happens, or always does.",
    )


def declare_parameters(pair: ConjugatePair, law: SwitchingLaw) -> tuple[Parameter, ...]:
    """Return the structural parameters: those of each regime, and then those of the law.

    The scales of the regimes' parameters are provisional, until `SwitchingParameters` sees data.
    """
    parameters = []
    for number in range(1, law.n_regimes + 1):
        parameters += _regime_parameters(pair, number)
    return (*parameters, *map(_probability_parameter, law.parameter_names))


def _positive_or_one(value: float) -> float:
    return value if 0 < value < np.inf else 1.0


@dataclass(frozen=True)
class DataScale:
    """Rough moment estimates, which make the search independent of the units of the data.

    Attributes
    ----------
    mean, sd
        The weighted mean and standard deviation of the rows' observed risk levels. Those are the
        responses per unit of weight, with the linear predictor taken out.
    phi
        The dispersion within contracts.
    contract_weight
        The total weight of an average contract.
    """

    mean: float
    sd: float
    phi: float
    contract_weight: float

    @classmethod
    def from_rows(cls, rows: Rows, eta: Array, pair: ConjugatePair) -> "DataScale":
        """Estimate the scale at the linear predictor ``eta``.

        phi is Pearson's estimate about each contract's own mean. Where that is zero or undefined,
        it comes from the variance of all rows. Any size that is still unusable is set to 1.
        """
        with np.errstate(all="ignore"):  # A table with every parameter fixed may have one row.
            levels, weights = pair.observed_levels(rows, eta)
            mean = np.average(levels, weights=weights)
            sd = np.sqrt(np.average((levels - mean) ** 2, weights=weights))
            contract_weights = rows.total(weights)
            contract_mean = (rows.total(weights * levels) / contract_weights)[rows.group]
            pooled_variance = pair.variance_function(np.array(mean))
            variance = pair.variance_function(contract_mean) if pair.has_phi else pooled_variance
            squares = weights * (levels - contract_mean) ** 2 / variance
            phi = squares.sum() / (len(levels) - len(contract_weights))
            if phi == 0 or not np.isfinite(phi):
                phi = sd * sd * weights.mean() / pooled_variance
        contract_weight = _positive_or_one(contract_weights.mean())
        return cls(mean, _positive_or_one(sd), _positive_or_one(phi), contract_weight)


class SwitchingParameters(StructuralParameters):
    """The structural parameters of one fit, some ``held`` at given values and the others ``free``.

    Probabilities that must add up to at most 1 are fitted by stick-breaking. The optimiser moves
    each free one as a fraction of what the held and the earlier ones leave of 1.
    """

    def __init__(
        self, pair: ConjugatePair, law: SwitchingLaw, fixed: dict[str, float], data_scale: DataScale
    ) -> None:
        self.pair = pair
        self.law = law
        self.data_scale = data_scale
        parameters = [
            replace(parameter, scale=self._scale_for_data(parameter))
            for parameter in declare_parameters(pair, law)
        ]
        super().__init__(parameters, fixed)
        # For each set of probabilities: what the held ones leave of 1, and the free ones' names
        self._sticks: list[tuple[float, list[str]]] = []
        for names in law.simplices:
            remaining = 1.0 - sum(self.held.get(name, 0.0) for name in names)
            if remaining < -_ROUNDING_ERROR:
                raise DataError(f"The fixed values of {format_items(names)} add up to more than 1.")
            free_names = [name for name in names if name not in self.held]
            self._sticks.append((max(remaining, 0.0), free_names))

    def _scale_for_data(self, parameter: Parameter) -> Scale:
        """Return the scale and the limits in which the optimiser moves a parameter."""
        data = self.data_scale
        if parameter.name.startswith("mean"):
            return self.pair.optimiser_scale_of_mean(data.mean or 1.0, data.sd)
        if parameter.name.startswith("phi"):
            return LogScale(low=_MIN_RELATIVE_PHI * data.phi)
        if parameter.name.startswith("kappa"):  # The value that is moved is 1 / kappa.
            if self.pair.has_heavy_tail:
                high = _MAX_PHI_OVER_KAPPA / (data.phi if self.pair.has_phi else 1.0)
            else:
                high = _MAX_WEIGHT_OVER_KAPPA / data.contract_weight
            return Log1pScale(_LINEAR_WEIGHT_OVER_KAPPA / data.contract_weight, high=high)
        return parameter.scale

    def linked(self, values: Values) -> Values:
        """Turn the optimiser's stick-breaking fractions into probabilities."""
        values = dict(values)
        for remaining, names in self._sticks:
            for name in names:
                fraction = values[name]
                values[name] = fraction * remaining
                remaining = (1.0 - fraction) * remaining
        return values

    def unlinked(self, values: Values) -> Values:
        """Turn probabilities into the optimiser's stick-breaking fractions."""
        values = dict(values)
        for remaining, names in self._sticks:
            for name in names:
                probability = values[name]
                values[name] = probability / max(remaining, MIN_PROBABILITY)
                remaining = remaining - probability
        return values

    def _swap_regimes(self, values: Values, j: int, k: int) -> Values:
        """Return the same model with the labels of regimes j and k, counted from 0, exchanged."""
        order = np.arange(self.law.n_regimes)
        order[[j, k]] = k, j
        stems = ("mean", "1/kappa", "phi") if self.pair.has_phi else ("mean", "1/kappa")
        swapped = self.law.relabelled_values(values, order)
        for new, old in enumerate(order):
            swapped |= {f"{stem}_{new + 1}": values[f"{stem}_{old + 1}"] for stem in stems}
        return swapped

    def order_regimes_by_mean(self, values: Values) -> Values | None:
        """Undo label switching: return the values with the regimes' means in increasing order.

        Two regimes are exchanged only under a mixture or Markov law, and only if that leaves every
        held parameter as it is. The result is None if nothing was exchanged.
        """
        if self.law.kind not in ("mixture", "markov"):
            return None
        held = self._held_values()
        ordered = values
        for j, k in itertools.combinations(range(self.law.n_regimes), 2):
            swapped = self._swap_regimes(ordered, j, k)
            keeps_held_values = all(
                np.isclose(swapped[key], held[key], rtol=1e-12, atol=1e-15) for key in held
            )
            if keeps_held_values and ordered[f"mean_{j + 1}"] > ordered[f"mean_{k + 1}"]:
                ordered = swapped
        return None if ordered is values else ordered

    def starting_values(self, means: list[float], inverse_kappa: float, phi: float) -> Values:
        """Return the law's default values, with regimes that differ only in their means."""
        values: Values = dict(self.law.default_values)
        for number, mean in enumerate(means, start=1):
            values[f"mean_{number}"] = mean
            values[f"1/kappa_{number}"] = inverse_kappa
            values[f"phi_{number}"] = phi
        return values

    def single_regime_start(self) -> Values:
        """Start a model of one regime where an average contract has a credibility of one half."""
        data = self.data_scale
        inverse_kappa = 1.0 / data.contract_weight
        if self.pair.has_heavy_tail:  # The tail index 1 + kappa / phi starts at 3 or more.
            inverse_kappa = min(inverse_kappa, 0.5 / data.phi)
        return self.starting_values([data.mean], inverse_kappa, data.phi)

    def _are_labels_arbitrary(self) -> bool:
        """Tell whether neither the law nor a held parameter distinguishes the regimes."""
        defaults = self.law.default_values
        holds_only_defaults = all(defaults.get(name) == value for name, value in self.held.items())
        return self.law.kind in ("mixture", "markov") and holds_only_defaults

    def separated_starts(self, single_regime: Regime) -> list[Values]:
        """Return several starts, with the means set apart around that of a one-regime fit.

        A pattern has each regime's displacement from that mean: on the log or logit scale, or for
        normal responses in standard deviations of a contract's average.
        """
        rising = np.linspace(-1.0, 1.0, self.law.n_regimes)
        if self._are_labels_arbitrary():
            # The order is immaterial. The means lie on both sides, mostly above, or mostly below.
            patterns = [0.4 * rising, 0.8 * rising + 0.7, 0.8 * rising - 0.7]
        else:
            # The means rise or fall, either around the fitted mean or from regime 1 at that mean.
            patterns = [0.4 * rising, -0.4 * rising, 0.7 * (rising + 1.0), -0.7 * (rising + 1.0)]
        weight = self.data_scale.contract_weight
        phi = single_regime.phi
        sd = np.sqrt(phi * (single_regime.inverse_kappa + 1.0 / weight))
        # The regimes now explain part of the heterogeneity. The second term keeps it above 0.
        inverse_kappa = 0.7 * single_regime.inverse_kappa + 0.02 / weight
        all_means = [self.pair.displace_mean(single_regime.mean, sd, steps) for steps in patterns]
        return [self.starting_values(list(means), inverse_kappa, phi) for means in all_means]
