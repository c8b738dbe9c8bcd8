"""The public names and signatures are a promise: a line may be added to the list, never changed."""

import inspect
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path

import pytest

import credfit as cf
from benchmarks.simulators import MODELS
from credfit.cli.parser import build_parser
from tests.helpers import fitted, tables

LISTED = Path(__file__).parent / "fixtures" / "public_interface.txt"


def signature(function):
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(bare))


def public_objects():
    for module in (cf, cf.datasets, cf.plots, cf.pricing):
        for name in module.__all__:
            if not inspect.ismodule(value := getattr(module, name)):
                yield f"{module.__name__}.{name}", value
    for name in MODELS:
        yield f"results of {name}", type(fitted(name))
    yield "distribution", type(fitted("MVNB").get_distribution(tables("MVNB")[1]))
    book = cf.pricing.experience_table({"id": [1]}, {"id": [1], "x": [1]}, on="id", amount="x")
    yield "experience table", type(book)
    yield "prediction", type(fitted("MVNB").get_prediction())


def interface():
    for name, value in public_objects():
        if not inspect.isclass(value):
            yield name + signature(value)
        elif issubclass(value, Exception):
            yield f"{name}({', '.join(base.__name__ for base in value.__bases__)})"
        else:
            is_results = name.startswith("results of")
            if name.startswith("credfit") and value not in (cf.Results, cf.RateTable):
                yield name + signature(value)
            for member in dir(value):
                if not member.startswith("_") and not (is_results and hasattr(cf.Results, member)):
                    found = getattr(value, member)
                    yield f"{name}.{member}{signature(found) if callable(found) else ''}"
    for command, parser in build_parser()._subparsers._group_actions[0].choices.items():
        for action in parser._actions[1:]:
            yield f"credfit {command} {' '.join(action.option_strings) or action.metavar}"


def test_the_interface_is_the_listed_one():
    assert list(interface()) == LISTED.read_text().splitlines()


def test_every_public_name_has_an_example():
    objects = [item for item in public_objects() if item[0].startswith("credfit")]
    assert [name for name, value in objects if ">>>" not in value.__doc__] == []


def test_importing_loads_no_extra():
    code = "import sys, credfit.cli; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert not {"matplotlib", "dask", "openpyxl", "xlsxwriter", "pooch", "statsmodels"} & set(
        loaded
    )


@pytest.mark.parametrize(
    ("module", "extra", "call"),
    [
        ("matplotlib.pyplot", "plots", lambda: cf.plots.credibility_factors(fitted("MVNB"))),
        ("pooch", "files", cf.datasets.fetch_lgpif),
        ("python_calamine", "files", lambda: cf.read_portfolio("book.xlsx")),
    ],
)
def test_a_missing_extra_is_named(monkeypatch, module, extra, call):
    Path("book.xlsx").write_bytes(b"\xd0\xcf\x11\xe0")
    with monkeypatch.context() as patch, pytest.raises(ImportError, match=f"'{extra}' extra"):
        patch.setitem(sys.modules, module, None)
        call()


def public_calls():
    for name, value in public_objects():
        if not inspect.isclass(value):
            yield name, value
        elif not issubclass(value, Exception) and name != "distribution":
            members = inspect.getmembers(value, inspect.isroutine)
            own = [(n, member) for n, member in members if not hasattr(Mapping, n)]
            yield from ((f"{name}.{n}", member) for n, member in own if n[0] != "_")


def test_help_shows_every_argument_by_its_name():
    for name, call in public_calls():
        for parameter in inspect.signature(call).parameters.values():
            assert parameter.kind is not parameter.VAR_KEYWORD, name
            assert parameter.name == "self" or parameter.name in call.__doc__, (name, parameter)


def test_every_model_cites_its_source():
    assert [name for name in MODELS if "References" not in getattr(cf, name).__doc__] == []


if __name__ == "__main__":  # This writes the list again. Check that the change only adds to it.
    LISTED.write_text("\n".join(interface()) + "\n")
