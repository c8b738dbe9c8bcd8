"""The command line: a thin layer over the library."""

import os
import re
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from credfit.cli.parser import build_parser
from credfit.errors import CredfitError

_KEYWORDS = {
    r"results\.calibrate\(data\)": "credfit fit --calibrate",
    r"fixed=\{'\w+_exponent'.*?\}": "--exponents 1 1",
    r"exponents with fixed=": "exponents with --exponents",
    r", or try power=0| Try power=0\.|, or pass rebalance=False": "",
    r"[,;] or hold [\w ]+ with fixed=": "",
    r"dayfirst=True or dayfirst=False": "--dayfirst or --no-dayfirst",
    r"\bdependence=True": "--dependence",
    r"\btext=\[(.*?)\]": r"--text \1",
    r"\bna_values=": "--na-values",
    r"\b(sep|decimal|encoding|header|sheet|unseen|groups|time|exposure)=('.*?')": r"--\1 \2",
    r"\b(sep|decimal|encoding|header|sheet|dayfirst|groups|time)=": r"--\1",
}


def _say(kind: str, message: Any) -> None:
    """On standard error, with the library's keywords spelt as options."""
    text = str(message)
    for keyword, option in _KEYWORDS.items():
        text = re.sub(keyword, option, text)
    print(f"credfit: {kind}: {text}", file=sys.stderr)


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    arguments = build_parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            arguments.run(arguments)
        sys.stdout.flush()
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except (CredfitError, OSError, UnicodeError) as error:
        _say("error", error)
        return 1
    except KeyboardInterrupt:
        _say("error", "interrupted")
        return 130
    return 0
