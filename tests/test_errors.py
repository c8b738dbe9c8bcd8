"""An error suggests a known name for a misspelling, but not for a word with another meaning."""

import pytest

import credfit as cf
from credfit.errors import check_choice, check_keywords, suggest_name


@pytest.mark.parametrize(
    ("value", "choices"),
    [
        ("robust", ["nonrobust", "cluster"]),
        ("reml", ["moments", "ml"]),
        ("lognormal", ["poisson", "normal"]),
        ("gaussian", ["poisson", "gamma", "normal"]),
        ("HC0", ["nonrobust", "cluster"]),
    ],
)
def test_another_word_is_not_taken_for_a_misspelling(value, choices):
    with pytest.raises(cf.DataError, match=f"The choices are '{choices[0]}'"):
        check_choice("argument", value, choices)


def test_a_misspelling_gets_the_nearest_name():
    assert suggest_name("Expo", ["year", "exposure"]) == "Did you mean 'exposure'?"
    assert suggest_name("value", ["log_value"]) == "The choices are 'log_value'."
    with pytest.raises(cf.DataError, match="Did you mean 'groups'"):
        check_keywords("fit()", ["group"], ["groups", "counts"])
