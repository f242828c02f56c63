"""How time and memory grow with the data."""

from collections.abc import Callable, Iterator
from functools import partial

import lightning

from benchmarks.measure import Figure, data_path, fitted_model, once, peak_bytes, seconds
from nsplightning import UNSP, USAP, EventSequence, EventStream, NSPModule, Splits, predict_each
from nsplightning.datamodules import EventDataModule, RetweetDataModule
from nsplightning.events import cut_to_length
from nsplightning.training.settings import Learning

WEEK = 604_800.0
METHODS = ("filter", "mcmc", "unsp", "usap")


class Given(EventDataModule):
    def __init__(self, splits: Splits) -> None:
        super().__init__()
        self.splits = splits


def _train(sequences: list[EventSequence]) -> None:
    """Three passes in batches of one size. The model stays put, or a longer run would time another one."""
    steps = 3 * round(sum(map(len, sequences)) / 2000)
    module = NSPModule(2, learning=Learning(rate=0.0, batch_events=2000, epoch_steps=steps))
    trainer = lightning.Trainer(max_epochs=1, accelerator="cpu", barebones=True, limit_val_batches=0)
    trainer.fit(module, datamodule=Given(Splits(sequences, [], [], ("small", "large"))))


def _predict(name: str, method: str, sequences: list[EventSequence]) -> Callable[[], object]:
    model = fitted_model(name)
    variational = USAP(model) if method == "usap" else UNSP(model)
    samples = 32 if method == "filter" else 2
    return partial(predict_each, model, sequences, method, samples, variational=variational, quantiles=())


def growth(data: str | None) -> Iterator[Figure]:
    model = fitted_model("earthquake")
    # All three cases are cut from the same events, so that they differ in nothing but size.
    longer = [model.simulate(25 * WEEK, seed=seed, name=str(seed)) for seed in range(2)]
    longer = [s.part(0, 10_000, end=s.times[:10_000][-1]) for s in longer]
    more = [piece for whole in longer for piece in cut_to_length([whole], -(-len(whole) // 10))]
    tenths = [more[i::10] for i in range(10)]
    for method in ("training", *METHODS):

        def job(sequences: list[EventSequence], method: str = method) -> Callable[[], object]:
            return (
                partial(_train, sequences)
                if method == "training"
                else _predict("earthquake", method, sequences)
            )

        base_time, base_memory = (
            sum(seconds(job(part), 1) for part in tenths) / 10,
            peak_bytes(job(tenths[0])),
        )
        for what, sequences in (("sequences", more), ("length", longer)):
            time, memory = seconds(job(sequences), 1) / base_time, peak_bytes(job(sequences)) / base_memory
            measured = f"time × {time:.1f}, memory × {memory:.1f}"
            yield Figure(f"10 times the {what}: {method}", measured, "× 12", max(time, memory) <= 12)


def cascade(data: str | None) -> Iterator[Figure]:
    splits = RetweetDataModule(data_path(data, "retweet"), max_events=None).splits
    longest = max([*splits.train, *splits.val, *splits.test], key=len)
    if set(longest.types) <= set(fitted_model("retweet").observed):
        took = ", ".join(
            f"{method} {once(_predict('retweet', method, [longest])):.1f} s" for method in METHODS
        )
        yield Figure(f"Predicting a whole cascade of {len(longest):,} events", took, "finishes", True)


def stream(data: str | None) -> Iterator[Figure]:
    model = fitted_model("earthquake")
    events, running = model.simulate(4000 * WEEK, seed=0), EventStream(model, 64)
    parts = [slice(first, first + 100_000) for first in range(0, 1_000_000, 100_000)]
    assert len(events) >= 1_000_000
    times, peaks = [], []
    for part in parts:
        feed = partial(running.extend, events.times[part], events.types[part])
        peaks.append(peak_bytes(lambda feed=feed: times.append(once(feed))) / 1e6)  # type: ignore[misc]
    measured = f"first tenth {times[0]:.1f} s, {peaks[0]:.0f} MB; last {times[-1]:.1f} s, {peaks[-1]:.0f} MB"
    yield Figure(
        "A stream of a million events, 64 particles", measured, "flat memory", peaks[-1] <= 1.1 * peaks[0]
    )
