"""What a saved model or a rate table expects of the columns of a file that is to be priced.

A model has one or two *parts*, each with a `Fit`. A fit's ``schema`` has its formula and the
``roles`` of its other columns, and its ``history`` has each policyholder's past claims. A rate
table has a ``tariff``, whose tables each have a *key* for every column that they look up.
"""

from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from credfit.dataframes.periods import Calendar
from credfit.experience_rating.fit import Fit
from credfit.peril_exposure import EXPOSURE, own_exposure
from credfit.rates.filing import Filing
from credfit.rates.keys import Levels
from credfit.rates.rate_table import RateTable
from credfit.validation.models import SeveralPerils


@dataclass(frozen=True)
class ExpectedColumns:
    """The names and the types of the columns that pricing reads.

    Attributes
    ----------
    names
        All of those columns.
    responses
        The further columns that past claims are read from.
    id_columns
        The policyholder's column. A hierarchy has one for each level, and None stands for an array.
    known_ids
        The ids that have a history, by column.
    text_labels
        The columns that were text in the fit, each with its labels if they are known.
    time, exposure
        The columns of the period and of the exposure, if there are any.
    calendar
        How the fit counted its periods, if they are read at all.
    peril_exposures
        The columns in which several perils may have exposures of their own.
    """

    names: list[str]
    responses: list[str]
    id_columns: list[str | None]
    known_ids: dict[str, pd.Index]
    text_labels: dict[str, pd.Index | None]
    time: str | None
    exposure: str | None
    calendar: Calendar | None
    peril_exposures: list[str] = field(default_factory=list)


def _ids_with_history(fits: list[Fit]) -> dict[str, pd.Index]:
    """Return the ids that have a history in the model, by column. The first fit has precedence."""
    ids = {}
    for fit in reversed(fits):
        if fit.history_source is None:  # This fit keeps no history.
            continue
        # A hierarchical model has one column of ids for each of its levels.
        for level, name in enumerate(fit.schema.roles.names("groups")):
            if name:
                ids[name] = fit.history.ids.get_level_values(level).unique()
    return ids


def _text_columns(fits: list[Fit]) -> dict[str, pd.Index | None]:
    """Return the columns that were text in the fit, each with its labels if the model keeps them.

    It keeps them where the column itself is a factor. A column used inside an expression has None.
    """
    labels: dict[str, pd.Index | None] = {}
    for fit in fits:
        for factor in fit.schema.formula.factors:
            expression = factor.expression
            if expression.is_level and factor.levels and factor.index.inferred_type == "string":
                labels[expression.columns[0]] = factor.index
            for name, column_type in expression.types.items():
                if column_type.kind == "text":
                    labels.setdefault(name, None)
    return labels


def _expected_by_model(fits: list[Fit]) -> ExpectedColumns:
    names: list[str] = []
    responses: list[str] = []
    for fit in fits:
        roles = fit.schema.roles
        for role in roles.sources:
            names += filter(None, roles.names(role))
        names += fit.schema.formula.columns
        responses += getattr(roles.response, "columns", ())
    roles = fits[0].schema.roles
    return ExpectedColumns(
        names,
        responses,
        id_columns=roles.names("groups"),
        known_ids=_ids_with_history(fits),
        text_labels=_text_columns(fits),
        time=roles.sources.get("time"),
        exposure=roles.sources.get("exposure"),
        calendar=fits[0].schema.calendar,
    )


def _expected_by_rate_table(filing: Filing) -> ExpectedColumns:
    tariff = filing.tariff
    keys = [key for table in tariff.all_tables for key in table.keys if isinstance(key, Levels)]
    known_ids = {key.column: key.levels for key in keys if key.is_id}
    text_keys = [key for key in keys if key.levels.inferred_type == "string" and not key.is_id]
    return ExpectedColumns(
        tariff.columns,
        responses=[],
        id_columns=list(known_ids),
        known_ids=known_ids,
        text_labels={key.column: key.levels for key in text_keys},
        time=filing.origin.responses[0].sources.get("time"),
        exposure=tariff.exposure,
        calendar=None,
    )


def _expected_by_perils(model: SeveralPerils) -> ExpectedColumns:
    """Join what the perils expect. The column "exposure" stands in for that of each peril."""
    by_peril = {name: expected_columns(tariff) for name, tariff in model.items()}
    all_expected = list(by_peril.values())
    first = max(all_expected, key=lambda expected: bool(expected.known_ids))
    own_exposures = [own_exposure(name) for name in by_peril]
    exposure = EXPOSURE if first.exposure in own_exposures else first.exposure
    return replace(
        first,
        names=[*(name for one in all_expected for name in one.names), *filter(None, [exposure])],
        responses=[name for one in all_expected for name in one.responses],
        text_labels={k: v for one in all_expected for k, v in one.text_labels.items()},
        exposure=exposure,
        peril_exposures=own_exposures,
    )


def expected_columns(model: Any) -> ExpectedColumns:
    if isinstance(model, SeveralPerils):
        return _expected_by_perils(model)
    if isinstance(model, RateTable):
        return _expected_by_rate_table(model._filing)
    return _expected_by_model([part.fit for part in model._pricer.parts])
