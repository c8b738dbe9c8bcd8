"""The kinds of response: which rows each can use, and how it enters a fit and a score."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from credfit.families.deviance import discrepancies
from credfit.numerics.jet import Array


@dataclass(frozen=True)
class Quantity:
    """What a premium is of: the Tweedie power that scores it, and the label of its axis."""

    name: str
    power: float
    label: str
    is_total: bool = False  # over the exposure, and not an average per unit of volume
    needs_counts: bool = False  # it is scored at the observed number of claims

    def weights(self, volume: Array) -> Array:
        """Each row's weight in a score or a total."""
        return np.ones(len(volume)) if self.is_total else volume


TOTALS = Quantity("totals", 1.5, "Loss per unit of exposure", is_total=True)
ANY_AVERAGE = Quantity("averages", 0.0, "Weighted average")


class Outcome:
    """An average per unit of weight, of either sign. The other kinds say how they differ.

    Attributes
    ----------
    name
        Its name in a saved file.
    volume_role
        The keyword that gives a row's volume.
    variance_power
        The variance of a response goes with this power of its mean.
    is_exposure_an_offset
        Whether the volume does nothing but multiply the mean.
    has_atom
        Whether its likelihood is a probability at zero, and a density elsewhere.
    has_whole_volume
        Whether that volume is a count.
    keeps_empty_rows
        Whether a row without volume stays in the table, to be priced.
    can_separate
        Whether rows without claims are in the likelihood, where they can send a mean to zero.
    """

    name, volume_role, quantity = "averages", "weights", ANY_AVERAGE
    is_signed, has_atom, variance_power = True, False, 0.0
    is_exposure_an_offset = False
    has_log_link = is_discrete = has_whole_volume = keeps_empty_rows = can_separate = False

    def claims(self, y: Array, volume: Array) -> Array:
        """What a level must have some of, for its coefficient to be finite."""
        return volume

    def discrepancies(self, y: Array, mean: Array) -> tuple[Array, Array]:
        """For a unit of weight: the deviance, and the square of Pearson's residual."""
        return discrepancies(y, mean, self.variance_power)

    def screen(self, screen: Any, response: str) -> None:
        """Refuse the impossible responses of a `Screen`, and leave out the unusable ones."""
        screen.drop(screen.volume == 0, f"where {screen.roles.title(self.volume_role)} is 0")
        screen.drop_missing(~np.isfinite(screen.y), f"the response {response}")


class Counts(Outcome):
    name, volume_role, is_signed = "counts", "exposure", False
    quantity = Quantity("counts", 1.0, "Claims per unit of exposure", is_total=True)
    has_log_link = is_discrete = can_separate = is_exposure_an_offset = True
    variance_power = 1.0

    def claims(self, y: Array, volume: Array) -> Array:
        return y

    def screen(self, screen: Any, response: str) -> None:
        screen.refuse_negative(y := screen.y, f"The count {response}")
        screen.y = screen.whole(y, f"The count {response}")
        _refuse_claims_without_exposure(screen)
        super().screen(screen, response)


def _refuse_claims_without_exposure(screen: Any) -> None:
    screen.refuse(
        (screen.volume == 0) & np.isfinite(screen.y) & (screen.y > 0),
        f"{screen.roles.title('exposure')} is 0 although there is a claim",
        "Correct the exposure or remove these rows.",
    )


class Rates(Outcome):
    """An amount per unit of weight, which is zero without a claim."""

    name, is_signed = "rates", False
    quantity = Quantity("rates", 1.5, "Loss per unit of weight")
    has_log_link = has_atom = can_separate = True

    def claims(self, y: Array, volume: Array) -> Array:
        return y * self.quantity.weights(volume)

    def screen(self, screen: Any, response: str) -> None:
        if self.quantity.is_total:
            _refuse_claims_without_exposure(screen)
        super().screen(screen, response)
        remedy = "to count a recovery as no loss, write np.maximum(..., 0)"
        screen.drop(screen.y < 0, f"where the response {response} is negative ({remedy})")


class Totals(Rates):
    """The amount over a row's exposure."""

    name, volume_role, quantity = "totals", "exposure", TOTALS


class Sizes(Outcome):
    """The average of a row's claims."""

    name, volume_role, is_signed = "sizes", "counts", False
    quantity = Quantity("sizes", 2.0, "Average claim", needs_counts=True)
    has_log_link = has_whole_volume = keeps_empty_rows = True
    variance_power = 2.0

    def screen(self, screen: Any, response: str) -> None:
        y, some, where = screen.y, screen.volume != 0, f"where the response {response} is"
        finite, remedy = np.isfinite(y), "the frequency model should then count paid claims only"
        for rows, reason in (
            (~some & (y != 0) & ~np.isnan(y), "with an amount but a count of 0"),
            (some & ~finite, f"{where} missing or not finite"),
            (some & finite & (y <= 0), f"{where} 0 or less ({remedy})"),
        ):
            screen.count(screen.left_out, rows, reason)
        paid = some & finite & (y > 0)
        screen.y, screen.volume = np.where(paid, y, 0.0), np.where(paid, screen.volume, 0.0)
        screen.made = [screen.y, screen.volume]


class Positive(Outcome):
    name, is_signed, has_log_link = "positive", False, True
    variance_power = 2.0

    def screen(self, screen: Any, response: str) -> None:
        super().screen(screen, response)
        meaning = "the premium is then that of a positive amount"
        screen.drop(screen.y <= 0, f"where the response {response} is 0 or less ({meaning})")


class Shares(Outcome):
    """Successes over trials."""

    name, is_signed = "shares", False
    is_discrete = has_whole_volume = True

    def discrepancies(self, y: Array, mean: Array) -> tuple[Array, Array]:
        successes, failures = discrepancies(y, mean, 1.0), discrepancies(1.0 - y, 1.0 - mean, 1.0)
        return successes[0] + failures[0], successes[1] + failures[1]

    def screen(self, screen: Any, response: str) -> None:
        super().screen(screen, response)
        with np.errstate(invalid="ignore"):
            impossible = (screen.y < 0) | (screen.y > 1) | is_fractional(screen.y * screen.volume)
        screen.refuse(
            screen.keep & impossible,
            f"{response} is not a share of whole trials",
            "Give successes / trials as the response, and the trials as weights.",
        )


def is_fractional(values: Array) -> Array:
    with np.errstate(invalid="ignore"):
        return np.abs(values - np.rint(values)) > 1e-9 * (1.0 + np.abs(values))
