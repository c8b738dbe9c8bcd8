"""A new level of a credibility term that is one edit from a fitted name is pointed out."""

import numpy as np
import pandas as pd
import pytest

import credfit as cf
from tests.helpers import caught

TOWNS = ["Antwerp", "Brussels", "Ghent", "Hamburg", "Homburg", "Peugeot 208"]


def warnings_on(fitted_levels, new_levels):
    table = pd.DataFrame({"town": fitted_levels, "n": 1})
    results = cf.PoissonGLM.from_formula("n ~ (1 | town)", table).fit(fixed={"var(1 | town)": 0.1})
    with caught() as raised:
        results.predict({"town": [fitted_levels[0], *new_levels]})
    return [str(warning.message) for warning in raised]


def random_words(n_words, length, letters):
    rows = np.random.default_rng(0).choice(list(letters), (n_words, length))
    return list(dict.fromkeys(map("".join, rows)))


@pytest.mark.parametrize(
    ("slip", "name"),
    [
        ("Antwerpp", "Antwerp"),
        ("Gent", "Ghent"),
        ("brusselz", "Brussels"),
        ("Atnwerp", "Antwerp"),
        ("Peugot 208", "Peugeot 208"),
    ],
)
def test_a_slip_is_offered_the_fitted_name(slip, name):
    (text,) = warnings_on(TOWNS, [slip, "Namur"])
    assert f"levels {slip!r}, which are one letter away" in text
    assert text.endswith(f"Did you mean {name!r}?")


@pytest.mark.parametrize(
    ("fitted_levels", "new_level"),
    [
        (TOWNS, "Peugeot 308"),
        (TOWNS, "ntwerpA"),  # This is two edits away, although both shorten to "ntwerp".
        (["B1001", "B2050"], "B1002"),
        (["B1001", "B2050"], "C1001"),
        (["NW", "SE"], "SW"),
        (["Class A", "Class B"], "Class C"),
    ],
)
def test_a_new_code_or_the_next_of_a_series_is_no_slip(fitted_levels, new_level):
    assert not warnings_on(fitted_levels, [new_level])


def test_neighbours_count_only_where_they_are_rare_among_the_fitted_levels():
    codes = random_words(1100, 5, "abcdefghij")
    assert not warnings_on(codes[:1000], codes[1000:])
    names = random_words(1100, 9, "abcdefghij")
    (text,) = warnings_on(names[:1000], [*names[1000:], f"{names[7]}x"])
    assert text.endswith(f"Did you mean {names[7]!r}?")
