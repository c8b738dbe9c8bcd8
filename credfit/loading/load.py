"""`load`, which opens a model that ``save`` wrote.

The file is decoded into a `SavedModel`, or into a `SavedCompound` that has two of them. A
`SavedModel` holds the *schema* (the formula and the columns that the model reads), the estimates,
and the *history* (the sums of each policyholder's past experience). All are checked before they are
used. ``expect(condition, subject)`` raises a `DamageError` that names the subject if the condition
is false, and `load` turns that into a message for the user.
"""

from collections.abc import Iterator
from typing import Any, TypeAlias

from credfit.compound.compound import Compound
from credfit.compound.multi_peril import MultiPeril
from credfit.files.writing import PathLike
from credfit.loading import format_1, format_2
from credfit.loading.fit_checks import check_estimates, check_history
from credfit.loading.model_checks import restore_results
from credfit.loading.schema_checks import check_schema
from credfit.rates.rate_book import RateBook
from credfit.rates.rate_table import RateTable
from credfit.rates.records import RATE_BOOK_TAG, RATE_TABLE_TAG, read_book, read_filing
from credfit.results.results import Results
from credfit.saving.codec import TaggedRecord, decode, expect
from credfit.saving.document import read_document, reporting_damage
from credfit.saving.records import MODEL_FORMAT, SavedCompound, SavedModel, SavedPerils

Loaded: TypeAlias = Results | Compound | MultiPeril | RateTable | RateBook


def _apply_calibration(results: Any, saved: SavedModel | SavedCompound) -> Any:
    """Check the saved calibration and loadings, and return results that price by them.

    A calibration has exponents between 0 and 1, followed by a positive level of the premiums.
    """
    if saved.loadings:
        expect(hasattr(results, "scaled"), "the loadings")
    for name, factor in saved.loadings.items():
        results = results.scaled(factor, name)
    calibration = saved.calibration
    if calibration is None:
        return results
    expect(hasattr(results, "calibrate"), "the calibration")
    expect(list(calibration) == list(results.calibration.index), "the calibration")
    *exponents, level = calibration.values()
    expect(level > 0 and all(0 <= exponent <= 1 for exponent in exponents), "the calibration")
    return results._with_pricer(results._pricer.with_calibration(calibration))


def _rebuild_model(saved: SavedModel, version: int) -> Any:
    """Check one saved model, and return its results."""
    check_schema(saved.schema)
    check_estimates(saved.estimates, saved.schema.formula)
    has_groups = "groups" in saved.schema.roles
    expect((saved.history is not None) == has_groups, "the history")
    if saved.history is not None:
        check_history(saved.history, saved.schema)
    if version == 1:
        saved = format_1.recover_latest_times(saved)
    results = restore_results(saved)
    results = results._with_pricer(results._pricer.with_claim_rules(saved.claim_rules))
    return _apply_calibration(results, saved)


def _records_in(value: Any) -> Iterator[TaggedRecord]:
    """Yield every record in a tree of records and tuples, the innermost first."""
    if isinstance(value, tuple):
        for item in value:
            yield from _records_in(item)
    elif isinstance(value, TaggedRecord):
        for item in value.fields.values():
            yield from _records_in(item)
        yield value


def _rebuild_tariff(saved: SavedModel | SavedCompound, version: int) -> Results | Compound:
    if isinstance(saved, SavedModel):
        return _rebuild_model(saved, version)
    frequency = _rebuild_model(saved.frequency, version)
    severity = _rebuild_model(saved.severity, version)
    return _apply_calibration(Compound(frequency, severity), saved)


def _rebuild(content: Any, version: int) -> Loaded:
    """Turn the parsed JSON of a file of this format version into the object that was saved."""
    record = decode(content)
    tag = record.tag if isinstance(record, TaggedRecord) else None
    if tag == RATE_TABLE_TAG:
        return RateTable(read_filing(record))
    if tag == RATE_BOOK_TAG:
        return RateBook({name: RateTable(filing) for name, filing in read_book(record).items()})
    for upgrade in (format_1.upgrade, format_2.upgrade)[version - 1 :]:
        for inner_record in _records_in(record):
            upgrade(inner_record)
    # These are the file's tags for a SavedModel, a SavedCompound and SavedPerils.
    saved = MODEL_FORMAT.from_record(record, "Fitted", "FittedPair", "Perils")
    if isinstance(saved, SavedPerils):
        return MultiPeril(
            {name: _rebuild_tariff(one, version) for name, one in saved.perils.items()}
        )
    return _rebuild_tariff(saved, version)


def load(path: PathLike) -> Loaded:
    """Open a model or a rate table that ``save`` wrote.

    The file is data: nothing in it is unpickled or run as Python, and its sizes are checked first.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Results, Compound, MultiPeril, RateTable or RateBook
        It prices, updates and saves like the original. It has no residuals, which need the rows.

    Raises
    ------
    DataError
        If the file is no saved model, is damaged, or is of a newer format.

    See Also
    --------
    Results.save : Writes the file.

    Examples
    --------
    >>> import credfit as cf
    >>> data = cf.datasets.simulate_portfolio(500, 4, seed=0)
    >>> results = cf.MVNB.from_formula("claims ~ sex", data, groups="policy").fit()
    >>> results.save("model.json")
    >>> cf.load("model.json").predict_premium(data).equals(results.predict_premium(data))
    True
    """
    version, content = read_document(path)
    with reporting_damage(str(path)):
        return _rebuild(content, version)
