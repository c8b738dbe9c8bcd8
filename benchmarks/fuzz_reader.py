"""Read damaged files, under a cap on memory and time. Each gives a table or a DataError.

python -m benchmarks.fuzz_reader [files]
"""

import random
import resource
import signal
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from pathlib import Path

import credfit as cf
from tests.files.test_files import SAMPLES

MOST_BYTES, MOST_SECONDS = 6 * 2**30, 10
SIGNS = [
    *(bytes([sign]) for sign in b"\"',;|\t\n\r .-()/:eE09%$\0\xff"),
    b"Total",
    b"NA",
    b"9" * 30,
]


def damaged(seed):
    draw = random.Random(seed)
    content = draw.choice(SAMPLES)
    if content.startswith(b"id") and draw.random() < 0.1:  # long enough for the quick way
        content += content.split(b"\n", 1)[1] * 900
    for _ in range(draw.randint(1, 4)):
        place, sign = draw.randrange(len(content) + 1), draw.choice(SIGNS)
        added = sign * draw.choice([0, 1, 1, 1, 1, 2, 300, 20_000 // len(sign)])
        content = content[:place] + added + content[place + draw.choice([0, 1, 1, 9]) :]
    return content


def outcome(seed, path):
    path.write_bytes(damaged(seed))
    signal.alarm(MOST_SECONDS)
    try:
        cf.read_portfolio(path)
    except cf.DataError as error:
        return "a fault" if "memory" in str(error) else "DataError"
    except (Exception, KeyboardInterrupt):
        print(f"seed {seed}: {traceback.format_exc(-2)}")
        return "a fault"
    finally:
        signal.alarm(0)
    return "a table"


def main(files="10000"):
    resource.setrlimit(resource.RLIMIT_AS, (MOST_BYTES, MOST_BYTES))
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    warnings.simplefilter("ignore", cf.DataWarning)
    with tempfile.TemporaryDirectory() as folder:
        print(Counter(outcome(seed, Path(folder) / "file") for seed in range(int(files))))


if __name__ == "__main__":
    main(*sys.argv[1:])
