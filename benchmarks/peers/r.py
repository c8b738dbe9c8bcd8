"""Running a fit in R, and timing it there."""

import shutil
import subprocess
import tempfile
from pathlib import Path

from benchmarks.peers import Unavailable


def run_in_r(package, table, fit, figures):
    """``fit`` is R code on the data frame d, and ``figures`` are R code on its result m."""
    probe = ["Rscript", "-e", f"library({package})"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        raise Unavailable(f"R with {package} is not installed")
    with tempfile.TemporaryDirectory() as folder:
        table.to_csv(Path(folder) / "table.csv", index=False)
        script = (
            f"library({package}); d <- read.csv('table.csv'); "
            f"seconds <- system.time({{m <- {fit}; v <- vcov(m)}})[['elapsed']]; "
            f"cat('\\n', sprintf('%.12g', c(seconds, {', '.join(figures.values())})))"
        )
        done = subprocess.run(
            ["Rscript", "-e", script], cwd=folder, capture_output=True, text=True, check=True
        )
    return dict(
        zip(["seconds", *figures], map(float, done.stdout.splitlines()[-1].split()), strict=True)
    )
