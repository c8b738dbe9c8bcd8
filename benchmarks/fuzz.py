"""Load and price mutated model files, under a cap on memory and time.

    python -m benchmarks.fuzz [files] [first seed]

Each file is a valid one with a few seeded changes and its hash made right again. Everything that
is done with it must give a result or a DataError.
"""

import copy
import hashlib
import json
import random
import re
import resource
import signal
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd

import credfit as cf
from benchmarks.simulators import MODELS
from credfit.cli.kept_rules import kept_rules
from tests.fixtures import write_saved_models

FORMAT_1 = Path(__file__).parents[1] / "tests" / "fixtures" / "format_1"
TARIFFS = FORMAT_1.parent / "format_3" / "tariffs"
SECONDS, SPARE_BYTES = 10, 2**30
NEWER_FORMULAS = [
    "ns(age, df=3) + poly(x, 2) + pd.qcut(age, 3) + np.minimum(x, x.quantile(0.9))",
    "band.cat.codes + code.astype(str).str[-1] + C(zone.fillna('none')) + center(start)",
    "zone * (year + I(year**2)) + I(year - age) + I(grade > 'fair')",
    "x + (1 | zone/year) + s(age, k=5)",
    "(1 | post) + s(age, x, k=4)",
    "C(year) + I(post == 'AB2') + np.select([big, x > -1], [1, 2], 0)",
]
ODD = [
    *(None, True, False, 0, 1, -1, 2, 3, 64, 65, 3001, 10**9, -(10**9), 2**63, 10**400),
    *(0.0, -0.5, 0.5, 1e-300, 1e300, -1e300, 1e18, "", "x", "nan", "inf", "-inf", "\0", "\ud800"),
    *("markov", "mixture", "given", "binomial", "gamma", "MVNB", "Model", "step", "Y", "6M", "ns"),
    *("date", "category", "text", "dateutil//etc/passwd", "groups", "time", "9" * 5000),
    *([], [[]], [0], [10**9, 2], [-1], {}, {"type": "eval"}, {"type": "float", "value": "nan"}),
    {"type": "tuple", "values": []},
    {"type": "mapping", "keys": [], "values": []},
    {"type": "array", "dtype": "float", "shape": [0, 10**9], "values": []},
    {"type": "timestamp", "value": "9999-12-31T00:00:00"},
    {"type": "period", "ordinal": 2**61, "freq": "M"},
]
SIZES = [1e-300, 1e-30, 1e-9, 0.5, 1.0, 3.0, 1e3, 1e9, 1e30, 1e300]
ATOMS = [
    *("0", "-1", "2", "0.5", "9**99", "10**18", "99999999", "1e308", "None", "True", "'a'", "''"),
    *("'%999999999d'", "'(a*)*b'", "'x' * 999", "[0, 1]", "[]", "{'a': 9}", "(1, 2)", "np.inf"),
    *("str", "int", "object", "np", "open", "__import__", "Q(name='__builtins__')", "[[1], [2]]"),
]
SHAPES = {  # with NAME for each of the words
    "({} NAME {})": "+ - * / // % ** << >> & | ^ @ == < in and",
    "NAME({})": "C I Q log abs round np.exp center eval open te np.array - ~",
    "NAME({}, {})": "round np.power pd.cut np.digitize np.isin bs poly",
    "({}).NAME({})": "astype map isin round fillna clip apply to_csv str.zfill",
    "({}).NAME({}, {})": "str.replace replace where",
    "({}).NAME({}, {}, regex=True)": "str.replace replace",
    "({}).NAME": "dt.year cat.codes values __class__ str.upper() mean() astype(str) astype(object)",
}
FORMS = [
    *(shape.replace("NAME", word) for shape, words in SHAPES.items() for word in words.split()),
    *("({}).str[{}:{}]", "({})[{}]", "({})[:, {}]", "np.where({}, {}, {})", "[{}, {}][0]"),
    *("(lambda: {})()", "[{} for _ in {}]", "scale({}, learnt={})", "te({}, {}, learnt={})"),
    "open('ran', 'w').write({})",
]


def rows_of_tariffs():
    return pd.DataFrame(json.loads((TARIFFS / "expected.json").read_text())["rows"])


def originals():
    """Valid files of each format, with rows that they price."""
    listed = json.loads((FORMAT_1 / "expected.json").read_text())
    paths = [(FORMAT_1 / f"{name}.json", pd.DataFrame(c["rows"])) for name, c in listed.items()]
    for name in write_saved_models.cases():
        paths.append((FORMAT_1 / "kinds" / f"{name}.json", write_saved_models.tables(name)[1]))
    found = [(json.loads(path.read_text()), rows) for path, rows in paths]
    for name in ("perils", "rate_book", "rate_table"):
        found += [(json.loads((TARIFFS / f"{name}.json").read_text()), rows_of_tariffs())] * 8
    fits = [(cf.load(path), rows) for path, rows in paths]
    train, test = write_saved_models.tables("bs")
    fits += [(MODELS["MVNB"].build(train, f"y ~ {t}").fit(), test) for t in NEWER_FORMULAS] * 3
    fits += [(MODELS["TweedieGLM"].build(train, "y ~ zone + s(x, k=4)").fit(), test)] * 2
    train, test = write_saved_models.tables("slopes")
    fits += [(MODELS["Hachemeister"].build(train, "y ~ big", re_formula="~ 0 + big").fit(), test)]
    for results, rows in fits:
        results.save("model.json")
        found.append((json.loads(Path("model.json").read_text()), rows))
    return found


def places(node, most=3):
    """Every container and key. Of a long list only a few, or the numbers would be all."""
    keys = list(node) if isinstance(node, dict) else range(len(node))
    if isinstance(node, list) and len(node) > most and not isinstance(node[0], dict):
        keys = [0, len(node) // 2, -1]
    for key in keys:
        yield node, key
        if isinstance(node[key], dict | list):
            yield from places(node[key])


def expression(rng, names, depth):
    if not depth or rng.random() < 0.2:
        return rng.choice(names if rng.random() < 0.6 else ATOMS)
    form = rng.choice(FORMS)
    return form.format(*(expression(rng, names, depth - 1) for _ in range(form.count("{}"))))


def change_code(rng, record):
    code = record["code"]
    constants = record.get("constants", {"keys": []})  # A rate table's response has none.
    names = [code, *map(str, record["columns"]["values"]), *map(str, constants["keys"])]
    words = [match.span() for match in re.finditer(r"[\w.']+", code)]
    start, stop = rng.choice(words) if words and rng.random() < 0.5 else (0, len(code))
    record["code"] = code[:start] + expression(rng, names, rng.randint(0, 3)) + code[stop:]


def change_value(rng, every):
    node, key = rng.choice(every)
    value, how = node[key], rng.random()
    if how < 0.35 and type(value) in (int, float) and abs(value) < 1e100:
        node[key] = rng.choice(
            [-value, value + 1, value - 1, value * 2, value * 10**6, value * 1e30, 0]
        )
    elif how < 0.35 and isinstance(value, list):
        node[key] = rng.choice([value[1:], value[:1], value[::-1], value * 2, value + value[:1]])
    elif how < 0.55:
        alike = [n[k] for n, k in every if type(n[k]) is type(value)]
        node[key] = copy.deepcopy(rng.choice(alike))
    elif how < 0.6:
        del node[key]
    else:
        node[key] = copy.deepcopy(rng.choice(ODD))


def mutated(rng, document):
    document = copy.deepcopy(document)
    codes = [node for node, key in places(document) if key == "code" and isinstance(node, dict)]
    if (how := rng.random()) < 0.25 and codes:
        change_code(rng, rng.choice(codes))
    elif how < 0.55:  # these pass more of the checks, and so reach the arithmetic
        node, key = rng.choice([(n, k) for n, k in places(document) if type(n[k]) is float])
        node[key] = rng.choice([0.0, 1.0, -1.0, node[key], -node[key]]) * rng.choice(SIZES)
    else:
        for _ in range(rng.choice([1, 1, 1, 2, 3])):
            change_value(rng, list(places(document["model"])))
    canonical = json.dumps(document["model"], sort_keys=True, separators=(",", ":"))
    return document | {"sha256": hashlib.sha256(canonical.encode()).hexdigest()}


def priced(results, rows):
    """A premium may be missing only with a word."""
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", cf.CredfitWarning)
        warnings.simplefilter("error", RuntimeWarning)
        premiums = results.predict_premium(rows)
    assert rows is None or premiums.index.equals(rows.index)
    assert np.isfinite(premiums).all() or (raised and not np.isinf(premiums).any())


def uses_of_rates(rates, rows):
    def is_positive():
        assert not (rates.predict_premium(rows) <= 0).any()

    yield is_positive
    yield lambda: rates.explain_premium(rows)
    yield lambda: rates.summary().as_html()
    yield lambda: rates.to_sql("renewals")
    yield lambda: rates.to_excel("again.xlsx")
    yield lambda: (rates.save("again.json"), cf.load("again.json"))
    for table in rates.values() if isinstance(rates, cf.RateBook) else [rates]:
        yield lambda table=table: priced(table.rounded(2).rebalance(rows), rows)


def uses_of_perils(tariff, rows):
    yield lambda: tariff.explain_premium(rows, unseen="latest")
    yield lambda: tariff.summary().as_latex()
    yield lambda: priced(tariff.rate_table(rows, unseen="base"), rows)
    yield lambda: (tariff.save("again.json"), kept_rules(cf.load("again.json")))


def uses(results, rows):
    yield lambda: priced(results, rows)
    if isinstance(results, cf.RateTable | cf.RateBook):
        yield from uses_of_rates(results, rows)
    elif isinstance(results, cf.MultiPeril):
        yield from uses_of_perils(results, rows)
    else:
        yield from uses_of_model(results, rows)


def uses_of_model(results, rows):
    yield lambda: priced(results, None)
    yield lambda: results.predict(rows, unseen="base")
    yield lambda: results.explain_premium(rows, unseen="latest")
    yield lambda: results.get_distribution(rows.head(2), unseen="nan").tvar(0.9)
    yield lambda: priced(results.update(rows, unseen="base"), None)
    yield lambda: results.summary().as_latex()
    yield lambda: results.relativities()
    yield lambda: (results.save("again.json"), cf.load("again.json"))
    if not isinstance(results, cf.Compound):
        yield lambda: (results.effect_interval(), results.random_effects)
        yield lambda: [*map(results.term_effects, results.terms.index)]
    if hasattr(results, "bonus_malus"):
        yield lambda: results.bonus_malus(rows.head(1))
    if hasattr(results, "switch_probabilities"):
        yield results.switch_probabilities


def outcome(load, rows):
    try:
        results = load()
    except cf.DataError as error:
        assert not isinstance(error.__cause__, MemoryError), error
        return "refused at loading"
    refused = []
    for use in uses(results, rows):
        try:
            use()
            refused.append(False)
        except cf.DataError as error:
            assert not isinstance(error.__cause__, MemoryError), error
            refused.append(True)
    return "loaded, and refused at pricing" if refused[0] else "loaded and priced"


class OutOfTime(BaseException):
    """No handler in the library can take it for a damaged file."""


def out_of_time(*_):
    raise OutOfTime


def count_outcomes(attempt, seeds):
    """Call ``attempt`` with each seed, print how often it ended how, and return the faults."""
    counts = Counter()
    signal.signal(signal.SIGVTALRM, out_of_time)
    for seed in seeds:
        signal.setitimer(signal.ITIMER_VIRTUAL, SECONDS)
        try:
            counts[attempt(seed)] += 1
            assert not Path("ran").exists(), "the file ran code"
        except (Exception, OutOfTime) as error:
            ours = [f for f in traceback.extract_tb(error.__traceback__) if "credfit" in f.filename]
            where = f"{Path(ours[-1].filename).name}:{ours[-1].lineno}" if ours else ""
            print(f"seed {seed}: {where} {type(error).__name__} {str(error)[:150]!r}", flush=True)
            counts["faults"] += 1
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
    print(*(f"{count:,} {what}" for what, count in sorted(counts.items())), sep="\n")
    return counts["faults"]


def main(files=20_000, first=0):
    warnings.simplefilter("ignore")  # a mutated model rightly gives all sorts

    def attempt(seed):
        rng = random.Random(seed)
        document, rows = rng.choice(sources)
        Path("model.json").write_text(json.dumps(mutated(rng, document)))
        return outcome(lambda: cf.load("model.json"), rows)

    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        sources = originals()
        used = int(Path("/proc/self/statm").read_text().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (used + SPARE_BYTES,) * 2)
        return count_outcomes(attempt, range(first, first + files))


if __name__ == "__main__":
    sys.exit(bool(main(*map(int, sys.argv[1:]))))
