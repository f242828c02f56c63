"""Compiling the predictors in a second process, while a first-ever run compiles its own code and trains."""

import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from nsplightning.events import EventSequence
from nsplightning.model import DNSP, Edge
from nsplightning.numerics.jit import can_cache, is_cached
from nsplightning.numerics.parallel import thread_count
from nsplightning.prediction.by_sampling import sample_each
from nsplightning.prediction.predict import predict_each


@contextmanager
def compiling_ahead(wanted: bool) -> Iterator[None]:
    """If the helper fails, nothing is lost: the predictors compile when they are first used."""
    needed = wanted and not is_cached(sample_each)
    if needed:
        print("Compiling the samplers. This takes up to a minute, and happens once.", flush=True)
    if not needed or thread_count() == 1 or not can_cache(sample_each):
        yield
        return
    with subprocess.Popen([sys.executable, "-P", "-m", __name__], stderr=subprocess.DEVNULL) as helper:
        try:
            yield
            helper.wait()  # or it would compete with the timed predictions
        finally:
            helper.kill()


if __name__ == "__main__":
    for method in ("filter", "adf", "mcmc"):
        model = DNSP(["a"], {"top": 1.0}, [Edge("top", "a", 1.0, 1.0, 1.0)])
        predict_each(model, EventSequence([1.0, 2.0], "aa", 3.0), method, 2)
