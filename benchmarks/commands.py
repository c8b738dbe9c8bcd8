"""Time ``credfit fit`` and ``credfit validate`` on two files, against reading them with pandas.

python -m benchmarks.commands [POLICIES]

Each policy has five yearly covers. Every command runs once, in a process of its own.
"""

import os
import shlex
import subprocess
import sys
import tempfile

# A process starts from its parent's peak memory, so the parent leaves the files to a child too.
WRITE_FILES = """import credfit
covers, payments, _ = credfit.datasets.simulate_files({policies}, 5, seed=0)
covers.to_csv("covers.csv", index=False)
payments.to_csv("payments.csv", index=False)"""
OPTIONS = """covers.csv --claims payments.csv --groups policy --start from --end to
    --until 2024-12-31 --amount paid --claim-date occurred --claim-id claim --cap 25000
    --frequency claim_count~cover+age --severity claim_average~cover+age"""
COMMANDS = {
    "pandas.read_csv": '-c \'import pandas as pd; pd.read_csv("covers.csv"); '
    'pd.read_csv("payments.csv")\'',
    "credfit fit": f"-m credfit fit {OPTIONS} --output model.json",
    "credfit validate": f"-m credfit validate {OPTIONS} --report report.html",
}


def cpu_seconds_and_megabytes(arguments, folder):
    """Run Python with these arguments, and return its CPU time and its peak memory on Linux."""
    process = subprocess.Popen(
        [sys.executable, *shlex.split(arguments)], cwd=folder, stdout=subprocess.DEVNULL
    )
    _, status, usage = os.wait4(process.pid, 0)
    process.returncode = os.waitstatus_to_exitcode(status)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, arguments)
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024


def main(policies=200_000):
    with tempfile.TemporaryDirectory() as folder:
        code = WRITE_FILES.format(policies=policies)
        subprocess.run([sys.executable, "-c", code], cwd=folder, check=True)
        costs = {name: cpu_seconds_and_megabytes(line, folder) for name, line in COMMANDS.items()}
    print("| command | CPU seconds | over pandas | peak MB |\n|---|---|---|---|")
    for name, (seconds, megabytes) in costs.items():
        ratio = seconds / costs["pandas.read_csv"][0]
        print(f"| {name} | {seconds:.1f} | {ratio:.1f} | {megabytes:,.0f} |")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
