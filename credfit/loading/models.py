"""Whether a file's options, parameters and sums are those of the class that it names."""

from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.labels import Labels
from credfit.experience_rating.fit import Fit
from credfit.experience_rating.history import History
from credfit.experience_rating.mixed import MixedRating
from credfit.frequency.dynamic_mvnb import DynamicMVNB
from credfit.linear.common_effects import CommonEffects
from credfit.linear.hachemeister import Hachemeister
from credfit.linear.hierarchical import Hierarchical
from credfit.model import MODELS
from credfit.model_frame.outcomes import Shares
from credfit.model_frame.rows import Rows
from credfit.results.results import Results
from credfit.saving.codec import expect
from credfit.saving.records import Fitted
from credfit.severity.model import SeverityModel
from credfit.switching.families import FAMILIES
from credfit.switching.laws import KINDS
from credfit.switching.regime_switching import RegimeSwitching, most_regimes
from credfit.tweedie.tweedie_glm import TweedieGLM

_MOST_LEVELS = 100  # of a hierarchy


def _check_switching(options: dict[str, Any]) -> None:
    switch, regimes, given = options["switch"], options["regimes"], options["probabilities"]
    expect(options["family"] in FAMILIES and switch in (*KINDS, "given"), "the switching law")
    expect(type(regimes) is int and 2 <= regimes <= most_regimes(switch), "the number of regimes")
    expect(isinstance(options["shared"], bool) and isinstance(given, dict), "the switching law")
    expect(all(type(t) is int and abs(t) < 2**62 for t in given), "the periods of the switch")
    expect(min(given.values(), default=0) >= 0 and sum(given.values()) <= 1 + 1e-9, "the switch")


def _check_varying(options: dict[str, Any], fitted: Fitted) -> None:
    formula, terms, recoded = fitted.schema.formula, options["varying"], options["recoded"]
    expect(isinstance(options["re_formula"], str | None), "re_formula")
    expect(all(type(i) is int and -1 <= i < len(formula.terms) for i in terms or ()), "re_formula")
    if recoded is not None:
        names, columns, shares = recoded
        expect(all(isinstance(name, str) for name in names), "re_formula")
        shapes = (formula.width, len(names)), (len(names), len(formula.names))
        expect((columns.shape, shares.shape) == shapes, "re_formula")
        expect(np.isfinite(columns).all() and np.isfinite(shares).all(), "re_formula")


def _check_options(kind: type, fitted: Fitted) -> None:
    options, expected = fitted.options, set()
    if issubclass(kind, SeverityModel):
        expected = {"dependence"}
        expect(isinstance(options.get("dependence"), bool), "dependence")
    elif issubclass(kind, TweedieGLM):
        expected = {"is_total"}
        expect(isinstance(options.get("is_total"), bool), "the kind of response")
    elif issubclass(kind, RegimeSwitching):
        expected = {"family", "switch", "probabilities", "regimes", "shared"}
        _check_switching(options)
    elif issubclass(kind, CommonEffects):
        expected = {"family", "target"}
        expect(options["family"] in ("normal", "lognormal"), "the family")
        expect(options["target"] in ("risk", "next"), "the target")
    elif issubclass(kind, Hierarchical):
        expected, levels = {"levels"}, options["levels"]
        expect(isinstance(levels, list) and all(isinstance(v, str) for v in levels), "the levels")
        expect(len(levels) == len(fitted.schema.roles.names("groups")) <= _MOST_LEVELS, "levels")
    elif issubclass(kind, Hachemeister):
        expected = {"re_formula", "varying", "recoded"}
        _check_varying(options, fitted)
    expect(options.keys() == expected, "the options")


def _check_roles(model: Any, fit: Fit) -> None:
    roles, needs = fit.schema.roles, fit.requirements
    allowed = {"groups", "time", "offset", needs.outcome.volume_role}
    allowed |= {"common"} if isinstance(model, CommonEffects) else set()
    expect(set(needs.roles) <= roles.sources.keys() <= allowed, "the columns' roles")
    expect(roles.outcome.name == needs.outcome.name, "the kind of response")
    expect(needs.takes_terms or not fit.schema.formula.penalised, "the formula's terms")
    expect(isinstance(roles.sources.get("groups"), list) == needs.is_hierarchy, "the groups")


def _check_parameters(model: Any, rating: Any) -> None:
    values = rating.fit.natural
    expect(list(values) == model.data.param_names, "the parameters' names")
    expect(np.isfinite([values[name] for name in model.exog_names]).all(), "the coefficients")
    for parameter in rating.fit.parameters:
        expect(parameter.admits(values[parameter.name]), f"the value of {parameter.name}")
    if isinstance(rating, MixedRating):
        rating.effect.check(rating.values)
    elif isinstance(model, RegimeSwitching):
        totals = [sum(values[name] for name in names) for names in rating.law.simplices]
        expect(max(totals, default=0) <= 1 + 1e-9, "the switching probabilities")
    elif isinstance(model, Hachemeister):
        squares = np.linalg.eigvalsh(rating.ratio)
        expect(squares[0] >= -1e-6 * abs(squares[-1]), "cov_re")


def _check_sums(rating: Any, history: History) -> None:
    """The history must have the sums that one made-up row would leave."""
    formula, one, zero = rating.fit.schema.formula, np.ones(1), np.zeros(1, dtype=np.intp)
    values = [np.zeros((f.size, 1)) if f.levels is None else zero for f in formula.factors]
    design = formula.design(values, slice(None), 1)
    row = Rows(one, one, 0.0 * one, design, zero, Labels(zero, pd.Index([0])), zero)
    sums, cells = rating.statistics(row, row.offset)
    expect(history.sums.keys() == {"periods", *sums}, "the history's sums")
    expect(getattr(history.cells, "sums", {}).keys() == getattr(cells, "sums", {}).keys(), "cells")
    expect((history.cells is None) == (cells is None), "the cells")
    if isinstance(rating, MixedRating):
        expect((history.sums["actual"] >= 0).all(), "the claims")


def _check_cells(model: Any, history: History, fit: Fit) -> None:
    if (cells := history.cells) is None:
        return
    if isinstance(model, CommonEffects):
        levels = 1 if history.commons is None else len(history.commons)
        expect(((cells.key >= 0) & (cells.key < levels)).all(), "the common effect's levels")
        return
    first, last = history.first[cells.owner], history.last[cells.owner]
    expect(((first <= cells.key) & (cells.key <= last)).all(), "the periods")
    if isinstance(fit.requirements.outcome, Shares):
        totals = [v for name, v in cells.sums.items() if name.startswith("total")]
        expect(all(((v >= 0) & (v <= cells.sums["count"])).all() for v in totals), "the successes")
    if isinstance(model, DynamicMVNB):
        expect(np.array_equal(cells.owner, np.arange(len(history.ids))), "the filter's states")


def restore(fitted: Fitted) -> Results:
    """The results of a record whose own shapes have been checked."""
    expect(fitted.model in MODELS, "the model's class")
    kind, make_results = MODELS[fitted.model]
    _check_options(kind, fitted)
    results = make_results(fitted.options, fitted.schema, fitted.estimates, fitted.history)
    model, rating = results.model, results._pricer.rating
    _check_roles(model, rating.fit)
    _check_parameters(model, rating)
    if fitted.history is not None:
        _check_sums(rating, fitted.history)
        _check_cells(model, fitted.history, rating.fit)
        if not isinstance(model, DynamicMVNB):  # the others refuse a history past their limits
            rating.compacted(fitted.history)
    return results
