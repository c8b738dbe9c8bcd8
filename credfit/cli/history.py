"""The option --history of ``credfit price``, which adds new periods to the model's experience.

``arguments`` is the parsed command line, and ``model`` is the loaded model. The history has its own
columns of claims, or else the claims come in the file --claims. They are then treated by the
`ClaimRules` that the model has kept from its fit: the same columns, the same cap, and so on. The
model's ``update`` then revises the experience factors, and leaves the coefficients as they are.
"""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from credfit.cli.kept_rules import kept_rules
from credfit.cli.renewals import read_whole_covers
from credfit.compound.multi_peril import MultiPeril
from credfit.dataframes.labels import label_as_text
from credfit.errors import DataError, format_items, warn
from credfit.numerics.jet import Array
from credfit.peril_exposure import EXPOSURE
from credfit.pricing.claims import CLAIM_COLUMNS, add_claim_columns
from credfit.pricing.covers import rows_for_covers
from credfit.pricing.experience import join_claims, peril_suffix
from credfit.pricing.rules import PERIOD, ClaimRules


def rules_for_new_claims(kept: ClaimRules | None, arguments: Namespace) -> ClaimRules | None:
    """Return the rules by which --claims is joined to --history, or None without that option."""
    if arguments.claims is None and arguments.claims_sheet is not None:
        arguments.claims = arguments.history  # Both tables are sheets of one workbook.
    if arguments.claims is None:
        if arguments.until is not None or arguments.development:
            raise DataError("--until and --development need --claims, the file of new claims.")
        return None
    if arguments.history is None:
        raise DataError("--claims needs --history, the policies on which those claims were made.")
    if kept is None:
        raise DataError(
            "The model has no rules for a claims file, since credfit fit did not make it from one. "
            "Give the claims as columns of --history."
        )
    if kept.was_developed and not arguments.development:
        warn(
            "The claims of the fit were developed, and the new ones are not, which lowers the "
            "premiums. Give --development, with the factor 1 if they are final."
        )
    rules = replace(
        kept,
        until=arguments.until,
        development=dict(arguments.development) if arguments.development else None,
        dayfirst=arguments.dayfirst,
        claims_name=arguments.claims,
    )
    rules.check()
    return rules


def _rows_of_fitted_years(table: pd.DataFrame, kept: ClaimRules | None) -> Array:
    """Return a mask of the rows in years that the fit had in full, and warn if there are any.

    A cover that was in force over the new year has such a row. If the fit ended within a year, or
    the table has no later year, nothing is masked, and ``update`` refuses the rows that it knows.
    """
    is_fitted = np.zeros(len(table), dtype=bool)
    if kept is None or kept.until is None or not kept.until.endswith("-12-31"):
        return is_fitted
    is_earlier = (table[PERIOD] <= pd.Timestamp(kept.until).year).to_numpy()
    if is_earlier.all() or not is_earlier.any():
        return is_fitted
    warn(
        f"The model has the experience up to {kept.until} already, so only later cover is added. "
        "To allow for late reports of earlier claims, fit again."
    )
    return is_earlier


def _join_new_claims(
    model: Any, policies: pd.DataFrame, claims: pd.DataFrame, rules: ClaimRules
) -> tuple[pd.DataFrame, str]:
    """Return the history with its claims, and the reconciliation of those claims as text."""
    made = [*CLAIM_COLUMNS, *([] if rules.start is None else [PERIOD, EXPOSURE])]
    table, account = join_claims(policies.drop(columns=made, errors="ignore"), claims, rules)
    if isinstance(model, MultiPeril):
        perils = {label_as_text(peril): peril for peril in account.by_peril}
        unknown = [peril for name, peril in perils.items() if name not in model]
        if unknown:
            raise DataError(f"The model has no peril {format_items(unknown)}.")
        absent = [name for name in model if name not in perils]
        if absent:
            warn(
                f"{rules.claims_name} has no claim of the peril {format_items(absent)}, so the new "
                "rows count as free of such claims, which lowers the premiums."
            )
        for suffix in map(peril_suffix, absent):
            table = add_claim_columns(table, np.zeros(0, dtype=int), np.zeros(0), None, suffix)
    is_fitted = _rows_of_fitted_years(table, kept_rules(model))
    return table[~is_fitted], str(account.without_rows(is_fitted, "fitted period"))


def _with_paid_claims_only(history: pd.DataFrame, path: str) -> pd.DataFrame:
    """Count no claim in a row whose claims came to nothing or less, as the fit did not."""
    amounts = history.filter(["claim_total", "claim_average"]).apply(pd.to_numeric, errors="coerce")
    if "claim_count" not in history or amounts.empty:
        return history
    is_unpaid = (amounts.iloc[:, 0] <= 0) & (history["claim_count"] != 0)
    if not is_unpaid.any():
        return history
    warn(
        f"The claims in {is_unpaid.sum():,} rows of {path} came to nothing or less. As in the fit, "
        "they are not counted. To have each claim judged on its own, give them with --claims."
    )
    history = history.assign(claim_count=history["claim_count"].mask(is_unpaid, 0))
    return history.assign(**{name: amounts[name].mask(is_unpaid) for name in amounts})


def _has_calendar_years(history: pd.DataFrame) -> bool:
    """Return whether the covers are split into periods already, as by ``earned_exposure``."""
    if PERIOD not in history:
        return False
    return bool(history[PERIOD].astype(str).str.match(r"(19|20)\d\d").any())


def _with_own_claims(
    history: pd.DataFrame, kept: ClaimRules | None, arguments: Namespace
) -> pd.DataFrame:
    """Prepare a history that has its own columns of claims."""
    names = history.columns.astype(str)  # Those of a peril have its name at the end.
    has_amounts = names.str.startswith(("claim_average", "claim_total")).any()
    may_have_cap = kept is None or kept.cap is not None  # An old model file keeps no rules.
    if has_amounts and may_have_cap and not names.str.startswith("claim_excess").any():
        remedy = (
            "If the model was fitted with a cap, limit each of them to it first, and keep what is "
            "cut off in a column 'claim_excess'."
        )
        if kept is not None:
            remedy = (
                f"The model was fitted with a cap of {kept.cap:,.10g}. To apply it, use --claims."
            )
        warn(f"The claims in {arguments.history} count in full. {remedy}")
    if kept is not None:
        history = _with_paid_claims_only(history, arguments.history)
    if arguments.start in history and arguments.end in history and not _has_calendar_years(history):
        covers = read_whole_covers(arguments, history)
        return rows_for_covers(history.drop(columns=[PERIOD, EXPOSURE], errors="ignore"), covers)
    return history


def update_with_history(
    model: Any,
    history: pd.DataFrame,
    claims: pd.DataFrame | None,
    rules: ClaimRules | None,
    arguments: Namespace,
) -> tuple[Any, str | None]:
    """Return the model with the history added, and the reconciliation of any ``claims``.

    ``rules`` are those for the new claims, or without such claims those that the model has kept.
    """
    try:
        if claims is None or rules is None:
            table, account = _with_own_claims(history, rules, arguments), None
        else:
            table, account = _join_new_claims(model, history, claims, rules)
        return model.update(table, unseen=arguments.unseen), account
    except DataError as error:
        raise DataError(f"In {arguments.history}: {error}") from error
