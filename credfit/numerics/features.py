"""The terms in which a model describes itself to the likelihood-ratio test.

That test must know whether one model is a special case of another, even if they are of different
classes and name their parameters differently. So each model lists its *features*: its structural
parameters (such as the variance of a random effect) and its discrete choices (such as the
distribution of the response). One model contains another if, for every feature, it either estimates
it or holds it at the same value as the other. `credfit.results.nesting` makes that comparison.

A `Parameter` has a *natural* value, which users see, and a *working* value, which the likelihood
takes, such as 1 / r for r. Features hold working values, which are comparable between models.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from credfit.numerics.parameters import Parameter

# A grouping of the rows: the model's argument that names the grouping column ("groups" or
# "common"), and the position among that argument's columns, of which a hierarchy has several.
# Position -1 is the innermost level.
RowGrouping = tuple[str, int]
POLICYHOLDERS: RowGrouping = ("groups", -1)


@dataclass(frozen=True)
class TiedValue:
    """The value of a feature that is held at a function of another feature.

    For example, to fix phi in MVGB2 is to hold its dispersion at phi / p^2, for the power p.

    Attributes
    ----------
    to
        The name of the other feature.
    constant
        The number that the user has fixed.
    value
        The function that gives the held value, from the constant and the other feature's value.
    """

    to: str
    constant: float
    value: Callable[[float, float], float] = field(compare=False)


@dataclass(frozen=True)
class Feature:
    """A parameter or a choice in which two models can differ.

    Attributes
    ----------
    name
        The name that all models use for it. Features of two models correspond if they have the same
        name and the same grouping ``among``.
    label
        What messages call it: the name of the parameter in this model, or a phrase for the choice.
    held
        The value at which the model holds it, which may be `TiedValue`, or None if it is estimated.
    plain
        The value that it implicitly has in a model that does not list it, such as 0 for the
        variance of a random effect. It is None if such a model is no special case.
    edges
        The values on the boundary of its range, where the test's null distribution is a mixture.
    among
        For a feature of a random effect, the grouping of the rows that share one draw of it.
    needs
        The names of other features. If the smaller model holds all of them at zero, this feature
        has no influence on its likelihood, and so is unidentified under the null hypothesis.
    caveat
        The warning for a test in which the feature is unidentified under the null hypothesis.
    is_fatal
        Whether such a test is refused, with the caveat as the error message.
    """

    name: str
    label: str
    held: Any = None
    plain: Any = None
    edges: tuple[Any, ...] = ()
    among: RowGrouping | None = None
    needs: tuple[str, ...] = ()
    caveat: str = ""
    is_fatal: bool = False

    @classmethod
    def of(
        cls, name: str, parameter: Parameter, fixed: Mapping[str, float], **attributes: Any
    ) -> "Feature":
        """Describe a structural parameter, given the natural values that the user has fixed.

        Further ``attributes`` go to the constructor. The default of ``plain`` is the parameter's
        null value, at which the model reduces to a smaller one.
        """
        held = parameter.working(fixed[parameter.name]) if parameter.name in fixed else None
        edges = tuple(parameter.working(edge) for edge in parameter.edges)
        if parameter.null is not None:
            attributes.setdefault("plain", parameter.working(parameter.null))
        return cls(name, parameter.name, held, edges=edges, **attributes)


def response_law(name: str) -> Feature:
    """Return the feature that names the distribution of the response, which nested models share."""
    return Feature(name="law", label="the law of the response", held=name)
