"""How many small errors in the code that computes results do the tests catch?

python -m benchmarks.mutants [--size 150] [--seed 0] [--subtle] [--only 3 17]

Each mutant is made by cosmic-ray in a copy of the project, and meets the tests that run its line,
without the real portfolios. One that the budget of time does not catch counts as a survivor.
--subtle draws only from the changes that seldom raise an error: a sign, a comparison, a constant.
"""

import argparse
import ast
import json
import os
import queue
import random
import shutil
import subprocess
import sys
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

ROOT = Path(__file__).parent.parent
LEFT_OUT = {"cli", "report", "plots", "datasets", "saving", "loading", "errors.py", "progress.py"}
LEFT_OUT |= {"model_frame", "formula", "files", "dataframes"}  # They only read input.
ON_INPUT = ("tests/files", "tests/formula", "tests/test_cli.py", "tests/test_dask.py")
NO_EFFECT = {"frozen", "strict", "copy", "check_finite", "overwrite_a", "maxsize"}  # keywords
SWAPS = {
    "BinaryOperator": "Add_Sub Sub_Add Mul_Div Div_Mul Pow_Mul FloorDiv_Mul BitAnd_BitOr",
    "ComparisonOperator": "Eq_NotEq NotEq_Eq Lt_GtE LtE_Gt Gt_LtE GtE_Lt",
    "UnaryOperator": "Delete_USub Delete_Not Delete_Invert",
}
SUBTLE = [f"Replace{kind}_{swap}" for kind, swaps in SWAPS.items() for swap in swaps.split()]
SUBTLE += ["NumberReplacer", "ReplaceAndWithOr", "ReplaceOrWithAnd"]
SUBTLE += ["ReplaceTrueWithFalse", "ReplaceFalseWithTrue"]
ENVIRONMENT = {k: v for k, v in os.environ.items() if k != "CREDFIT_DATA"} | {
    "OPENBLAS_NUM_THREADS": "1",
    "PYTHONDONTWRITEBYTECODE": "1",  # a mutant may have its original's size and time
}
_seconds = Counter()


# As a plugin of pytest, while the lines of each test are traced


def pytest_runtest_setup(item):
    """A fit that tests share must count for each of them."""
    from tests import helpers

    for value in vars(helpers).values():
        getattr(value, "cache_clear", lambda: None)()


def pytest_runtest_logreport(report):
    _seconds[report.nodeid] += report.duration


def pytest_terminal_summary():
    Path("seconds.json").write_text(json.dumps(_seconds))


# The mutants


@dataclass(frozen=True)
class Mutant:
    path: str
    line: int
    operator: str
    occurrence: int

    def code(self, root):
        from cosmic_ray.mutating import mutate_code

        return mutate_code(
            (root / self.path).read_text(), _operator(self.operator), self.occurrence
        )


def _operator(name):
    from cosmic_ray.plugins import get_operator

    return get_operator(f"core/{name}")()


def _without_result(source):
    """The places of messages, annotations, and keywords that only guard or save a copy."""
    for node in ast.walk(ast.parse(source)):
        parts = [getattr(node, "annotation", None), getattr(node, "returns", None)]
        is_warning = isinstance(node, ast.Call) and getattr(node.func, "id", "") == "warn"
        is_flag = isinstance(node, ast.keyword) and node.arg in NO_EFFECT
        if is_warning or is_flag or isinstance(node, ast.Raise | ast.Assert | ast.JoinedStr):
            parts.append(node)
        for part in filter(None, parts):
            yield (part.lineno, part.col_offset), (part.end_lineno, part.end_col_offset)


def mutants(root, is_subtle):
    from cosmic_ray.ast import ast_nodes, get_ast
    from cosmic_ray.plugins import get_operator, operator_names

    every = [n.removeprefix("core/") for n in operator_names() if not get_operator(n).arguments()]
    operators = {name: _operator(name) for name in (SUBTLE if is_subtle else sorted(every))}
    for path in sorted((root / "credfit").rglob("*.py")):
        name = path.relative_to(root)
        if name.parts[1] in LEFT_OUT or name.stem.startswith("__"):
            continue
        source = path.read_text()
        idle, nodes = [*_without_result(source)], [*ast_nodes(get_ast(source))]
        for label, operator in operators.items():
            starts = (start for node in nodes for start, _ in operator.mutation_positions(node))
            for occurrence, start in enumerate(starts):
                if not any(low <= start < high for low, high in idle):
                    yield Mutant(name.as_posix(), start[0], label, occurrence)


# The tests


def _pytest(folder, *args, timeout=None):
    command = [sys.executable, "-m", "pytest", "-q", "-p", "no:cacheprovider", *args]
    options = {"capture_output": True, "text": True, "timeout": timeout}
    return subprocess.run(command, cwd=folder, env=ENVIRONMENT, **options)


def _copy(folder):
    for part in subprocess.check_output(["git", "ls-files"], cwd=ROOT, text=True).splitlines():
        (folder / part).parent.mkdir(parents=True, exist_ok=True)
        shutil.copy(ROOT / part, folder / part)
    return folder


def trace(folder, workers):
    """Record which tests run each line, and how long each takes."""
    options = ["-p", "benchmarks.mutants", "--cov=credfit", "--cov-context=test", "--cov-report="]
    done = _pytest(folder, f"-n{workers}", *options, *(f"--ignore={path}" for path in ON_INPUT))
    if done.returncode:
        sys.exit(f"The tests fail without a mutant:\n{done.stdout[-3000:]}")


def tests_for(mutant, traced, budget):
    """Those that run the line: one of each test function in turn, the quickest first."""
    from coverage import CoverageData

    data = CoverageData(str(traced / ".coverage"))
    data.read()
    lines = data.contexts_by_lineno(str((traced / mutant.path).resolve()))
    contexts = [*filter(None, lines.get(mutant.line, []))]
    if not contexts:  # a constant, a default, or the middle of a statement
        contexts = [context for found in lines.values() for context in found]
    seconds = json.loads((traced / "seconds.json").read_text())
    names = {context.rpartition("|")[0] for context in contexts} & seconds.keys()
    turns, order = Counter(), []
    for name in sorted(names, key=lambda name: (seconds[name], name)):
        turns[function := name.partition("[")[0]] += 1
        order.append((turns[function], seconds[name], name))
    chosen = []
    for *_, name in sorted(order):
        if (budget := budget - seconds[name]) < 0:
            break
        chosen.append(name.partition("@")[0])
    return chosen


def verdict_on(mutant, folder, tests, budget):
    """A mutant that runs on and on is caught too."""
    original = (folder / mutant.path).read_text()
    (folder / mutant.path).write_text(mutant.code(folder))
    try:
        (folder / "tests.txt").write_text("\n".join(tests))
        done = _pytest(folder, "-x", "--tb=no", "@tests.txt", timeout=2 * budget + 30)
    except subprocess.TimeoutExpired:
        return "ran on"
    finally:
        (folder / mutant.path).write_text(original)
    if "ERROR: not found" in done.stderr:
        raise RuntimeError(done.stderr)
    return "caught" if done.returncode else "SURVIVED"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--size", type=int, default=150)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--subtle", action="store_true")
    parser.add_argument("--only", type=int, nargs="+", help="these places in the sample alone")
    parser.add_argument("--budget", type=float, default=60, help="seconds of tests for a mutant")
    parser.add_argument("--workers", type=int, default=os.cpu_count())
    parser.add_argument("--keep", type=Path, help="a folder that keeps the trace for the next run")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        traced, free = args.keep or Path(scratch, "traced"), queue.Queue()
        if not (traced / "seconds.json").exists():
            trace(_copy(traced), args.workers)
        for worker in range(args.workers):
            free.put(_copy(Path(scratch, str(worker))))
        every = list(mutants(traced, args.subtle))
        sample = dict(enumerate(random.Random(args.seed).sample(every, args.size)))
        sample = {place: sample[place] for place in args.only or sample}

        def judge(place):
            mutant, folder = sample[place], free.get()
            tests = tests_for(mutant, traced, args.budget)
            verdict = verdict_on(mutant, folder, tests, args.budget) if tests else "SURVIVED"
            free.put(folder)
            before = (traced / mutant.path).read_text().splitlines()
            pairs = zip(before, mutant.code(traced).splitlines(), strict=False)
            line = next((new.strip() for old, new in pairs if old != new), "")
            print(f"{place} {verdict} {mutant.path}:{mutant.line} {line}", flush=True)
            return verdict != "SURVIVED"

        with ThreadPoolExecutor(args.workers) as pool:
            caught = sum(pool.map(judge, sample))
    print(f"Caught {caught} of {len(sample)}, drawn from {len(every):,} with seed {args.seed}.")


if __name__ == "__main__":
    main()
