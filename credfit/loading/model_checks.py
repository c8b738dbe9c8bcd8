"""Rebuilding the results of a saved model, and checking what is particular to its class.

`credfit.load` calls `restore_results` last, on a `SavedModel` whose shapes have been checked. The
file may have been edited by anyone. ``expect(condition, subject)`` raises an error if the condition
is false, and the user reads that something is wrong with the subject.

A model's *options* are the choices that its constructor took. Its *rating* is the object that turns
experience into premiums, and ``rating.fit`` is a `Fit`, which holds the formula and the estimates.
A `History` has the sums of each policyholder's past experience. Some models also keep *cells* in
it: sums for each pair of a policyholder (the ``owner``) and a period or class (the ``key``).
"""

from typing import Any

import numpy as np
import pandas as pd

from credfit.dataframes.labels import Labels
from credfit.experience_rating.fit import Fit
from credfit.experience_rating.history import History
from credfit.experience_rating.mixed import MixedRating
from credfit.formula.formula import Formula
from credfit.frequency.dynamic_mvnb import DynamicMVNB
from credfit.linear.common_effects import CommonEffects
from credfit.linear.hachemeister import Hachemeister
from credfit.linear.hierarchical import Hierarchical
from credfit.loading.schema_checks import are_valid_positions
from credfit.model import MODEL_REGISTRY
from credfit.model_frame.outcomes import Proportions
from credfit.model_frame.rows import Rows
from credfit.results.results import Results
from credfit.saving.codec import INTEGER_LIMIT, expect
from credfit.saving.records import SavedModel
from credfit.severity.model import SeverityModel
from credfit.switching.conjugate_pairs import CONJUGATE_PAIRS
from credfit.switching.laws import LAW_KINDS
from credfit.switching.regime_switching import RegimeSwitching, max_regimes
from credfit.tweedie.tweedie_glm import TweedieGLM

_MAX_HIERARCHY_DEPTH = 100  # far more levels than any real hierarchy has
_MAX_TOTAL_PROBABILITY = 1 + 1e-9  # This allows for rounding in the sum.
_EIGENVALUE_TOLERANCE = 1e-6  # how far below zero one may be, relative to the largest


def restore_results(saved: SavedModel) -> Results:
    """Build the results of the class that the file names, and check that they could be a fit."""
    expect(saved.model in MODEL_REGISTRY, "the model's class")
    model_class, build_results = MODEL_REGISTRY[saved.model]
    _check_options(model_class, saved)
    results = build_results(saved.options, saved.schema, saved.estimates, saved.history)
    model = results.model
    rating = results._pricer.rating
    _check_requirements(model, rating.fit)
    _check_parameters(model, rating)
    if saved.history is not None:
        _check_history_sums(rating, saved.history)
        _check_history_cells(model, rating.fit, saved.history)
        # This step is called only for its errors: it refuses a history that the model cannot price
        # from. In DynamicMVNB it would run the filter instead, whose result the file already holds.
        if not isinstance(model, DynamicMVNB):
            rating.finish_history(saved.history)
    return results


def _check_options(model_class: type, saved: SavedModel) -> None:
    """Check that the file has exactly the options of this class, each with an allowed value."""
    options = saved.options
    expected_names: set[str] = set()
    if issubclass(model_class, SeverityModel):
        expected_names = {"dependence"}
        expect(isinstance(options.get("dependence"), bool), "the option dependence")
    elif issubclass(model_class, TweedieGLM):
        expected_names = {"is_total"}
        expect(isinstance(options.get("is_total"), bool), "the kind of response")
    elif issubclass(model_class, RegimeSwitching):
        expected_names = {"family", "switch", "probabilities", "regimes", "shared"}
        _check_switching_options(options)
    elif issubclass(model_class, CommonEffects):
        expected_names = {"family", "target"}
        expect(options["family"] in ("normal", "lognormal"), "the family")
        expect(options["target"] in ("risk", "next"), "the target")
    elif issubclass(model_class, Hierarchical):
        expected_names = {"levels"}
        _check_hierarchy_levels(options["levels"], len(saved.schema.roles.names("groups")))
    elif issubclass(model_class, Hachemeister):
        expected_names = {"re_formula", "varying", "recoded"}
        _check_hachemeister_options(options, saved.schema.formula)
    expect(options.keys() == expected_names, "the options")


def _check_switching_options(options: dict[str, Any]) -> None:
    """Check RegimeSwitching's options. "probabilities" maps periods to the chance of the switch."""
    switch = options["switch"]
    n_regimes = options["regimes"]
    probabilities = options["probabilities"]
    expect(options["family"] in CONJUGATE_PAIRS, "the switching law")
    expect(switch in (*LAW_KINDS, "given"), "the switching law")
    expect(type(n_regimes) is int, "the number of regimes")
    expect(2 <= n_regimes <= max_regimes(switch), "the number of regimes")
    expect(isinstance(options["shared"], bool), "the switching law")
    expect(isinstance(probabilities, dict), "the switching law")
    for period, probability in probabilities.items():
        expect(type(period) is int and abs(period) < INTEGER_LIMIT, "the periods of the switch")
        expect(probability >= 0, "the switch's probabilities")
    expect(sum(probabilities.values()) <= _MAX_TOTAL_PROBABILITY, "the switch's probabilities")


def _check_hierarchy_levels(level_names: Any, n_group_columns: int) -> None:
    expect(isinstance(level_names, list), "the levels")
    expect(all(isinstance(name, str) for name in level_names), "the levels")
    expect(len(level_names) == n_group_columns <= _MAX_HIERARCHY_DEPTH, "the levels")


def _check_hachemeister_options(options: dict[str, Any], formula: Formula) -> None:
    """Check the options that say which coefficients vary between risks.

    "varying" has the positions of those terms in the formula, with -1 for the intercept, or is
    None. "recoded" is None unless ``re_formula`` has other contrasts than the formula. It then has
    the names of the varying coefficients, their matrix in the design's columns, and the matrix that
    expresses the formula's coefficients in them.
    """
    expect(isinstance(options["re_formula"], str | None), "re_formula")
    for position in options["varying"] or ():
        expect(type(position) is int and -1 <= position < len(formula.terms), "re_formula")
    if options["recoded"] is not None:
        names, coding, conversion = options["recoded"]
        expect(all(isinstance(name, str) for name in names), "re_formula")
        expect(coding.shape == (formula.width, len(names)), "re_formula")
        expect(conversion.shape == (len(names), len(formula.names)), "re_formula")
        expect(np.isfinite(coding).all() and np.isfinite(conversion).all(), "re_formula")


def _check_requirements(model: Any, fit: Fit) -> None:
    """Check that the class accepts the saved columns, kind of response and kinds of term.

    A *role* is a keyword that names a column, such as "groups" or "exposure".
    """
    roles = fit.schema.roles
    requirements = fit.requirements
    allowed_roles = {"groups", "time", "offset", requirements.outcome.volume_role}
    if isinstance(model, CommonEffects):
        allowed_roles.add("common")
    expect(set(requirements.roles) <= roles.sources.keys() <= allowed_roles, "the columns' roles")
    expect(roles.outcome.name == requirements.outcome.name, "the kind of response")
    if fit.schema.formula.penalised:  # It has a credibility term or a smooth.
        expect(requirements.takes_penalised_terms, "the formula's terms")
    is_hierarchy = isinstance(roles.sources.get("groups"), list)
    expect(is_hierarchy == requirements.is_hierarchy, "the groups")


def _check_parameters(model: Any, rating: Any) -> None:
    """Check the parameters' names, the range of each, and their joint constraints."""
    values = rating.fit.natural_values  # by name, on the scale that the user sees
    expect(list(values) == model.data.param_names, "the parameters' names")
    expect(np.isfinite([values[name] for name in model.exog_names]).all(), "the coefficients")
    for parameter in rating.fit.parameters:
        expect(parameter.admits(values[parameter.name]), f"the value of {parameter.name}")
    if isinstance(rating, MixedRating):  # The policyholder's random effect has its own check.
        rating.effect.check(rating.values)
    elif isinstance(model, RegimeSwitching):
        for names in rating.law.simplices:  # Each names the probabilities of exclusive events.
            total = sum(values[name] for name in names)
            expect(total <= _MAX_TOTAL_PROBABILITY, "the switching probabilities")
    elif isinstance(model, Hachemeister):
        # The ratio is a rescaled cov_re, and so must be positive semidefinite.
        eigenvalues = np.linalg.eigvalsh(rating.ratio)  # in ascending order
        is_semidefinite = eigenvalues[0] >= -_EIGENVALUE_TOLERANCE * abs(eigenvalues[-1])
        expect(is_semidefinite, "the matrix cov_re")


def _made_up_row(formula: Formula) -> Rows:
    """Return one row with a response and a volume of 1, each number 0, and each first level."""
    zero = np.zeros(1, dtype=np.intp)
    factor_values = [
        np.zeros((factor.size, 1)) if factor.levels is None else zero for factor in formula.factors
    ]
    return Rows(
        y=np.ones(1),
        volume=np.ones(1),
        offset=np.zeros(1),
        design=formula.design(factor_values, slice(None), 1),
        position=zero,
        groups=Labels(zero, pd.Index([0])),
        period=zero,
    )


def _check_history_sums(rating: Any, history: History) -> None:
    """Check that the history has the sums that this model keeps, as shown by one made-up row."""
    row = _made_up_row(rating.fit.schema.formula)
    linear_predictor = np.zeros(1)
    expected_sums, expected_cells = rating.statistics(row, linear_predictor)
    # Every history also counts each policyholder's periods.
    expect(history.sums.keys() == {"periods", *expected_sums}, "the history's sums")
    expect((history.cells is None) == (expected_cells is None), "the cells")
    if history.cells is not None:
        expect(history.cells.sums.keys() == expected_cells.sums.keys(), "the cells")
    if isinstance(rating, MixedRating):
        expect((history.sums["actual"] >= 0).all(), "the claims")


def _check_history_cells(model: Any, fit: Fit, history: History) -> None:
    """Check the cells' keys, which are classes in CommonEffects and periods in other models."""
    cells = history.cells
    if cells is None:
        return
    if isinstance(model, CommonEffects):
        n_classes = 1 if history.commons is None else len(history.commons)
        expect(are_valid_positions(cells.key, n_classes), "the common effect's levels")
        return
    first_period = history.first[cells.owner]
    last_period = history.last[cells.owner]
    expect(((first_period <= cells.key) & (cells.key <= last_period)).all(), "the periods")
    if isinstance(fit.requirements.outcome, Proportions):  # The response is a binomial proportion.
        for name, successes in cells.sums.items():
            if name.startswith("total"):
                trials = cells.sums["count"]
                expect(((successes >= 0) & (successes <= trials)).all(), "the successes")
    if isinstance(model, DynamicMVNB):  # It keeps exactly one cell for each policyholder.
        expect(np.array_equal(cells.owner, np.arange(len(history.ids))), "the filter's states")
