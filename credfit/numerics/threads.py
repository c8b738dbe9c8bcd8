"""Blocks side by side. numpy's loops release the interpreter, so threads are enough."""

import os
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import numpy as np

_MOST_THREADS = 4  # more of them only queue for the interpreter


def _threads() -> int:
    if threading.current_thread() is not threading.main_thread():
        return 1  # the caller, such as a Dask worker, already shares out the cores
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(_MOST_THREADS, cores or 1)


def in_threads(function: Callable[[Any], Any], items: Sequence[Any]) -> Iterator[Any]:
    """``map``, in order, so that a sum does not depend on the number of threads."""
    threads = min(_threads(), len(items))
    if threads < 2:
        yield from map(function, items)
        return
    errors = np.geterr()

    def run(item: Any) -> Any:
        with np.errstate(**errors):
            return function(item)

    pending: deque[Future[Any]] = deque()
    with ThreadPoolExecutor(threads) as pool:
        for item in items:
            pending.append(pool.submit(run, item))
            if len(pending) > 2 * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
