"""The penalised terms of a formula as they were written, before they have seen any data.

They are the *credibility terms* ``(1 | g)`` and the *smooths* ``s(x)``. The modules `term_syntax`
and `smooth_syntax` make them from a formula's text, and `credfit.model_frame.penalised_terms` then
learns their levels, ranges and knots from the table. A *factor* is one Python expression of the
formula, which is held here as its code.
"""

from dataclasses import dataclass
from typing import TypeAlias


@dataclass(frozen=True)
class ParsedCredibilityTerm:
    """A credibility term. ``inputs`` has the code of each factor after its bar."""

    inputs: tuple[str, ...]

    @property
    def name(self) -> str:
        return f"1 | {':'.join(self.inputs)}"

    @property
    def code_by_factor(self) -> dict[str, str]:
        """The code of each of the term's factors, by its name among all those of the formula.

        The names have a prefix, because in ``x + (1 | x)`` the same column is two factors: a number
        with a fixed effect, and a level with a random effect.
        """
        return {f"the level of {code}": code for code in self.inputs}


@dataclass(frozen=True)
class ParsedSmooth:
    """A smooth, with the values of its arguments.

    Attributes
    ----------
    name
        The smooth's inputs and its ``by=``, as in "s(age, by=sex)".
    inputs
        The code of the one numeric input of a curve, or of the two of a surface.
    k
        The number of B-splines for each input. It is None if a list of knots alone decides that.
    by
        The code of the factor whose levels each have their own curve, or None.
    shape
        "increasing", "decreasing" or None.
    knots
        "quantile", the user's knots in increasing order, or None for evenly spaced knots.
    """

    name: str
    inputs: tuple[str, ...]
    k: int | None
    by: str | None = None
    shape: str | None = None
    knots: str | tuple[float, ...] | None = None

    @property
    def code_by_factor(self) -> dict[str, str]:
        """The code of each input and then of the factor in ``by=``, which is also its name."""
        codes = self.inputs if self.by is None else (*self.inputs, self.by)
        return {code: code for code in codes}


ParsedPenalisedTerm: TypeAlias = ParsedCredibilityTerm | ParsedSmooth
