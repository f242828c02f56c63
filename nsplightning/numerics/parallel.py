"""Work spread over threads. Compiled code releases the GIL, so plain threads run it in parallel."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import lru_cache, wraps
from itertools import count
from threading import Lock
from typing import Any, ParamSpec, TypeVar

import numba

from nsplightning.numerics.progress import progress_bar

Arguments = ParamSpec("Arguments")
Item = TypeVar("Item")
Result = TypeVar("Result")


def thread_count() -> int:
    """$NUMBA_NUM_THREADS, or else the cores that this process may use."""
    return max(1, int(os.environ.get("NUMBA_NUM_THREADS") or numba.config.NUMBA_DEFAULT_NUM_THREADS))


@lru_cache
def _pool(threads: int, process: int) -> ThreadPoolExecutor:
    """One pool for each process: a forked child inherits none of its parent's threads."""
    return ThreadPoolExecutor(threads, thread_name_prefix="nsplightning")


def built_once(build: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Keep the four latest results of a slow function. Threads that ask together wait for one of them."""
    cached: Any = lru_cache(maxsize=4)(build)
    lock = Lock()

    @wraps(build)
    def get(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with lock:
            return cached(*args, **kwargs)

    return get


def thread_map(
    work: Callable[[Item], Result], items: Sequence[Item], label: str | None = None
) -> list[Result]:
    """`[work(item) for item in items]`, in parallel, with a progress bar if there is a label."""
    results: list[Any] = [None] * len(items)
    tickets, stopped = count(), False

    def drain() -> None:
        nonlocal stopped
        try:
            while not stopped and (index := next(tickets)) < len(items):
                results[index] = work(items[index])
                bar.update()
        except BaseException:
            stopped = True
            raise

    threads = thread_count()
    with progress_bar(label, len(items)) as bar:
        helpers = [_pool(threads, os.getpid()).submit(drain) for _ in range(min(threads, len(items)) - 1)]
        drain()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return results
