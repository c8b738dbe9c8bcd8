"""A model's special cases, in terms that all models share.

One model contains another if it has each feature free, or as the other has it.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from credfit.numerics.parameters import Parameter

Classes = tuple[str, int]  # a role, and for a hierarchy's groups the level; -1 is the innermost
POLICYHOLDERS: Classes = ("groups", -1)


@dataclass(frozen=True)
class Tied:
    """A value that follows from a constant and from the value of the feature ``to``."""

    to: str
    constant: float
    value: Callable[[float, float], float] = field(compare=False)


@dataclass(frozen=True)
class Feature:
    """One way in which models differ. Features of the same ``name`` and classes are the same.

    Attributes
    ----------
    label
        What the user knows it as: a parameter's name, or that of a choice.
    held
        Its working value, or None where it is estimated.
    plain
        Its value in a model that lacks it, if that is a special case.
    edges
        The values on the boundary of its range.
    among
        The classes of rows that share it.
    needs
        The features of which one must differ from its plain value, for this one to matter.
    caveat
        What is wrong with a test in whose null it does not matter. Only a warning, unless that
        ``is_fatal``.
    """

    name: str
    label: str
    held: Any = None
    plain: Any = None
    edges: tuple[Any, ...] = ()
    among: Classes | None = None
    needs: tuple[str, ...] = ()
    caveat: str = ""
    is_fatal: bool = False

    @classmethod
    def of(cls, name: str, p: Parameter, fixed: Mapping[str, float], **others: Any) -> "Feature":
        """``fixed`` has natural values. The parameter's null is the plain value, by default."""
        held = p.working(fixed[p.name]) if p.name in fixed else None
        others.setdefault("plain", None if p.null is None else p.working(p.null))
        return cls(name, p.name, held, edges=tuple(map(p.working, p.edges)), **others)


def response_law(name: str) -> Feature:
    return Feature("law", "the law of the response", name)
