"""`TableMaker` makes the table of each group of terms, and shares the tolerance between them.

A `TermGroup` is the sum of a model's terms in some columns, on the log scale. A `LogTable` is that
sum as a table. A `Variable` describes one column. It has ``levels`` if its values are listed, and
is otherwise cut into bands: at the user's ``edges`` if there are any, or else at edges that are
*found*. The *book* is the user's data, for which the rates are made. A `Fit` is one fitted model.
"""

import math
from dataclasses import dataclass
from functools import partial

from credfit.errors import DataError
from credfit.experience_rating.fit import Fit
from credfit.formula.unseen import UnseenLevelRule
from credfit.rate_building.axes import choose_axes, is_stepwise
from credfit.rate_building.book import PricedBook
from credfit.rate_building.no_estimate import lacks_estimate
from credfit.rate_building.size_limits import TooLargeError
from credfit.rate_building.tabulate import LogTable, model_curve, tabulate
from credfit.rate_building.term_groups import TermGroup
from credfit.rate_building.variables import Variable

# The bands aim a little inside the tolerance, since a curve is seen at finitely many points.
_TOLERANCE_USED = 0.999


@dataclass(frozen=True)
class TableMaker:
    """What it takes to make the tables of a tariff.

    Attributes
    ----------
    rule
        What the user has chosen for a level that has no estimate.
    tolerance
        The largest relative error that the found bands, all together, may cause in a premium.
    """

    fits: list[Fit]
    rule: UnseenLevelRule
    book: PricedBook
    groups: list[TermGroup]
    variables: dict[str, Variable]
    tolerance: float

    def variables_of(self, group: TermGroup) -> list[Variable]:
        return [self.variables[name] for name in group.columns]

    def has_given_bands(self, group: TermGroup) -> bool:
        return any(variable.edges is not None for variable in self.variables_of(group))

    def approximated_columns(self, group: TermGroup) -> list[str]:
        """Return the group's columns whose bands are to be found, and cannot be exact."""
        return [
            variable.name
            for variable in self.variables_of(group)
            if variable.levels is None
            and variable.edges is None
            and not is_stepwise(group, variable)
        ]

    @property
    def _log_error_per_column(self) -> float:
        """The errors of all tables multiply, so each approximated column gets an equal part."""
        n_columns = sum(len(self.approximated_columns(group)) for group in self.groups)
        return _TOLERANCE_USED * math.log1p(self.tolerance) / max(n_columns, 1)

    def table_and_curve(self, group: TermGroup) -> tuple[LogTable, LogTable | None]:
        """Return a group's table, and for a chart the model's curve if one column is banded."""
        # If the fit saw no claim in some combination of levels, that combination gets no price. It
        # is marked in the table of all its columns, and not in the tables of some of them.
        is_part_of_another = any(set(group.columns) < set(other.columns) for other in self.groups)
        find_unpriced = partial(lacks_estimate, self.fits, self.rule, book=self.book)
        try:
            axes = choose_axes(group, self.variables_of(group), self._log_error_per_column)
            log_error = self._log_error_per_column * len(self.approximated_columns(group))
            table = tabulate(
                group, axes, self.book, log_error, None if is_part_of_another else find_unpriced
            )
            return table, model_curve(group, axes)
        except TooLargeError:
            raise DataError(
                f"The table {group.name!r} would be too large. Simplify its terms, or allow more "
                "with tolerance=, or give the edges of its bands with bands=."
            ) from None
