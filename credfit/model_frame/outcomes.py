"""The kinds of response that a model can have, such as claim counts or average claim sizes.

Each model names one `Outcome`. The code that is shared between models reads its attributes, to
know how the response enters a fit, a residual or a validation score. The rules on which values are
usable for each kind are in `credfit.model_frame.screening`.

``y`` is the response. A row's *volume* is its exposure, its number of claims or its weight,
whichever the kind of response has.
"""

from dataclasses import dataclass

import numpy as np

from credfit.families.deviance import discrepancies
from credfit.numerics.jet import Array

_WHOLE_NUMBER_TOLERANCE = 1e-9  # allows for the rounding in a product such as proportion * trials


@dataclass(frozen=True)
class Quantity:
    """The quantity that a premium predicts, and how predictions of it are scored.

    Attributes
    ----------
    power
        The power of the Tweedie deviance that scores the predictions.
    label
        The title of its axis in a plot.
    is_total
        Whether it is a total over the row's exposure, and not an average per unit of volume.
    needs_counts
        Whether it is predicted at the row's observed number of claims when it is scored.
    """

    name: str
    power: float
    label: str
    is_total: bool = False
    needs_counts: bool = False

    def weights(self, volume: Array) -> Array:
        """Return each row's weight in a score or a sum: 1 for a total, and else its volume."""
        return np.ones(len(volume)) if self.is_total else volume


TOTAL_LOSS = Quantity("totals", 1.5, "Loss per unit of exposure", is_total=True)
WEIGHTED_AVERAGE = Quantity("averages", 0.0, "Weighted average")


class Outcome:
    """A weighted average of either sign, as in linear credibility.

    This is also the base class of the other kinds, which override the attributes that differ.

    Attributes
    ----------
    name
        The name of the kind in a saved file.
    volume_role
        The model's keyword that gives the volume: "weights", "exposure" or "counts".
    quantity
        What the model's premium predicts.
    variance_power
        The power p of the variance function, mean ** p, that `discrepancies` uses.
    is_signed
        Whether the response can be negative.
    is_discrete
        Whether the likelihood is made of probabilities, and not of densities.
    has_atom
        Whether the likelihood is a probability at zero, and a density elsewhere.
    has_log_link
        Whether the linear predictor, and so an offset, is on the log scale.
    has_whole_volume
        Whether the volume is a count, which must be a whole number.
    is_exposure_an_offset
        Whether the volume does nothing but multiply the mean.
    keeps_empty_rows
        Whether a row of zero volume stays among the model's rows, though not in its likelihood.
    can_separate
        Whether rows without claims are in the likelihood, where they can send a mean to zero.
    """

    name = "averages"
    volume_role = "weights"
    quantity = WEIGHTED_AVERAGE
    variance_power = 0.0
    is_signed = True
    is_discrete = False
    has_atom = False
    has_log_link = False
    has_whole_volume = False
    is_exposure_an_offset = False
    keeps_empty_rows = False
    can_separate = False

    def claims(self, y: Array, volume: Array) -> Array:
        """Return each row's claims, in the measure that suits this kind of response.

        A level of a factor has a finite estimate only if the sum over its rows is positive. Unless
        a response of zero can send the mean to zero, any volume is enough for that.
        """
        return volume

    def discrepancies(self, y: Array, mean: Array) -> tuple[Array, Array]:
        """Return each row's deviance and squared Pearson residual, for one unit of weight."""
        return discrepancies(y, mean, self.variance_power)


class ClaimCounts(Outcome):
    """The number of claims over a row's exposure."""

    name = "counts"
    volume_role = "exposure"
    quantity = Quantity("counts", 1.0, "Claims per unit of exposure", is_total=True)
    variance_power = 1.0
    is_signed = False
    is_discrete = True
    has_log_link = True
    is_exposure_an_offset = True
    can_separate = True

    def claims(self, y: Array, volume: Array) -> Array:
        """Return the number of claims."""
        return y


class LossRates(Outcome):
    """The loss per unit of weight, which is zero if there is no claim, as in a Tweedie model."""

    name = "rates"
    quantity = Quantity("rates", 1.5, "Loss per unit of weight")
    is_signed = False
    has_atom = True
    has_log_link = True
    can_separate = True

    def claims(self, y: Array, volume: Array) -> Array:
        """Return the row's total loss."""
        return y * self.quantity.weights(volume)


class LossTotals(LossRates):
    """The total loss over a row's exposure, which is zero if there is no claim."""

    name = "totals"
    volume_role = "exposure"
    quantity = TOTAL_LOSS


class ClaimSizes(Outcome):
    """The average size of a row's claims. The volume is the number of those claims."""

    name = "sizes"
    volume_role = "counts"
    quantity = Quantity("sizes", 2.0, "Average claim", needs_counts=True)
    variance_power = 2.0
    is_signed = False
    has_log_link = True
    has_whole_volume = True
    keeps_empty_rows = True


class PositiveAmounts(Outcome):
    """A weighted average that must be above zero, as in a lognormal or gamma model."""

    name = "positive"
    variance_power = 2.0
    is_signed = False
    has_log_link = True


class Proportions(Outcome):
    """A binomial proportion. The volume is the number of trials."""

    name = "shares"
    is_signed = False
    is_discrete = True
    has_whole_volume = True

    def discrepancies(self, y: Array, mean: Array) -> tuple[Array, Array]:
        """Return the binomial values, as the sum of the Poisson ones of successes and failures."""
        success_deviance, success_pearson = discrepancies(y, mean, 1.0)
        failure_deviance, failure_pearson = discrepancies(1.0 - y, 1.0 - mean, 1.0)
        return success_deviance + failure_deviance, success_pearson + failure_pearson


# An `Outcome` has no state, and is saved as its name alone.
OUTCOME_OF_NAME = {
    outcome.name: outcome
    for outcome in (
        Outcome,
        ClaimCounts,
        ClaimSizes,
        PositiveAmounts,
        Proportions,
        LossRates,
        LossTotals,
    )
}


def is_fractional(values: Array) -> Array:
    """Return a mask of the finite values that are not whole numbers, even allowing for rounding."""
    with np.errstate(invalid="ignore"):
        distance = np.abs(values - np.rint(values))
        return distance > _WHOLE_NUMBER_TOLERANCE * (1.0 + np.abs(values))
