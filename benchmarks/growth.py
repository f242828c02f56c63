"""How time and memory grow with the data."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import lightning
import numpy as np

from benchmarks.logs import sequence_model
from benchmarks.measure import Figure, cpu_seconds, fitted_model, once, peak_bytes
from nsplightning import (
    DNSP,
    UNSP,
    USAP,
    Edge,
    EventSequence,
    EventStream,
    NSPModule,
    Splits,
    predict_each,
    sample_posterior,
)
from nsplightning.datamodules import EventDataModule
from nsplightning.episodes.logs import Recording, survey
from nsplightning.evaluation.explanation import explain
from nsplightning.events import Region, cut_to_length
from nsplightning.events.conditions import Conditions, Series
from nsplightning.inference.encoding import encode
from nsplightning.model import (
    Covariate,
    Crowding,
    Cycle,
    MagnitudeLaw,
    Renewal,
    Routine,
    RunningMap,
    Season,
    Trend,
)
from nsplightning.training.batches import BatchSchedule
from nsplightning.training.chains import Chains
from nsplightning.training.learner import Learner, one_torch_thread
from nsplightning.training.process import LearnableDNSP
from nsplightning.training.selection.choice import choose, choose_parts
from nsplightning.training.settings import AUTOMATIC, AUTOMATIC_LEARNING, Learning, ModelOptions, Sampling
from nsplightning.training.start import bounds_for

WEEK = 604_800.0
METHODS = ("filter", "adf", "mcmc", "unsp", "usap")
PART_EVENTS, SPACE_EVENTS = 2000, 9200

Job = Callable[[list[EventSequence]], Callable[[], object]]


class Ratios(NamedTuple):
    time: float
    memory: float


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


def _predict(model: DNSP, method: str, sequences: list[EventSequence]) -> Callable[[], object]:
    variational = USAP(model) if method == "usap" else UNSP(model)
    samples = 32 if method == "filter" else 2
    return partial(predict_each, model, sequences, method, samples, variational=variational, quantiles=())


def _cost(work: Callable[[], object]) -> tuple[float, int]:
    """Tracing memory slows Python down, so time has a run of its own."""
    return cpu_seconds(work), peak_bytes(work)


def _ratios(job: Job, small: list[list[EventSequence]], *large: list[EventSequence]) -> list[Ratios]:
    """The cost of each large case over the mean cost of the small ones."""
    job(small[0])()  # loads the compiled code and the model's tables
    time, memory = sum(cpu_seconds(job(part)) for part in small) / len(small), peak_bytes(job(small[0]))
    return [Ratios(took / time, held / memory) for took, held in (_cost(job(case)) for case in large)]


def growth(data: str | None) -> Iterator[Figure]:
    model = fitted_model("earthquake")
    # All three cases are cut from the same events, so that they differ in nothing but size.
    longer = [model.simulate(25 * WEEK, seed=seed, name=str(seed)) for seed in range(2)]
    longer = [s.part(0, 10_000, end=s.times[:10_000][-1]) for s in longer]
    more = [piece for whole in longer for piece in cut_to_length([whole], -(-len(whole) // 10))]
    jobs: dict[str, Job] = {"training": lambda sequences: partial(_train, sequences)}
    jobs |= {method: partial(_predict, model, method) for method in METHODS}
    for name, job in jobs.items():
        found = _ratios(job, [more[i::10] for i in range(10)], more, longer)
        for what, (time, memory) in zip(("sequences", "length"), found, strict=True):
            measured = f"time × {time:.1f}, memory × {memory:.1f}"
            yield Figure(f"10 times the {what}: {name}", measured, "× 12", max(time, memory) <= 12)


def _with_each_part() -> dict[str, DNSP]:
    """By the option that turns it on: one hidden layer, of about one event an hour, and that part."""
    edges = [Edge("top", "a", 3, 0.8, 1.0), Edge("top", "b", 2, 0.8, 0.5)]
    plain = DNSP("ab", {"top": 0.1}, edges, {"a": 0.3, "b": 0.2}, "hours")
    exciting = [Edge("a", "a", 0.2, 1, 0.2), Edge("a", "b", 0.2, 0.5, 0.1, kernel="lomax")]
    weighted = [replace(edge, p=0.1, magnitude_exponent=1.0) for edge in exciting]
    return {
        "cycles": plain.replace(terms=[Cycle("a", 24, [0.0, 0.2, 1.0, 0.4])]),
        "trend": plain.replace(terms=[Trend("a", 1.0, 100.0, 0.5)]),
        "renewal": plain.replace(terms=[Renewal("b", [0, 0.2, 0.5], {"a": [0, 1.0, 0], "b": [0.5, 0.2, 0]})]),
        "excitation": plain.replace(edges=edges + exciting),
        "magnitudes": plain.replace(edges=edges + weighted, magnitudes={"a": MagnitudeLaw(0.0, 2.3, 5.0)}),
        "productivity": plain.replace(productivity={"top": 0.7}),
    }


def _learn(model: DNSP, part: str, sequences: list[EventSequence]) -> None:
    """The concave fit of that part, then three passes of training, in which the model stays put."""
    splits = Splits(sequences, [], [], model.observed, "hours")
    learning = Learning(rate=0.0, batch_events=1000)
    if part != "productivity":
        options: dict[str, Any] = {part: [24.0] if part == "cycles" else True}
        options["excitation"] = bool(model.excitation)
        search = choose_parts(splits, ModelOptions(**options))
        search.training.fit(search.chosen)
    process = LearnableDNSP(model, bounds_for(splits, learn_k=True))
    schedule = BatchSchedule(sequences, learning, 0)
    with one_torch_thread():
        Learner(process, [], schedule, learning, Chains(Sampling(), 0)).run(3 * schedule.steps_per_pass)


def _explain(model: DNSP, sequences: list[EventSequence]) -> None:
    for sequence in sequences:
        explain(sequence, partial(sample_posterior, model, num_samples=8, chains=2, burn_in=4, thin=1))


def _uses(model: DNSP) -> dict[str, Job]:
    predictions = {method: partial(_predict, model, method) for method in ("filter", "adf", "mcmc")}
    return predictions | {"explain": partial(partial, _explain, model)}


def _longer(part: str, whole: EventSequence, jobs: dict[str, Job], search: Job | None = None) -> Figure:
    """Ten times PART_EVENTS of a log, against its ten pieces."""
    longer = whole.part(0, 10 * PART_EVENTS, end=whole.times[10 * PART_EVENTS])
    # The short sequences have no history, which would make them cost more than their own events do.
    short = [[piece.without_history()] for piece in cut_to_length([longer], PART_EVENTS)]
    found = {name: _ratios(job, short, [longer])[0] for name, job in jobs.items()}
    if search:  # It is too slow to repeat or to trace. Its first run loads the compiled code.
        _, small, large = (cpu_seconds(search(case)) for case in (short[0], short[-1], [longer]))
        found = {"search": Ratios(large / small, 0.0)} | found
    memory = max(ratios.memory for ratios in found.values())
    times = ", ".join(f"{name} × {ratios.time:.1f}" for name, ratios in found.items())
    is_met = max(map(max, found.values())) <= 12
    return Figure(
        f"10 times the length, with {part}", f"{times}; memory at most × {memory:.1f}", "× 12", is_met
    )


def parts(data: str | None) -> Iterator[Figure]:
    for part, model in _with_each_part().items():
        jobs: dict[str, Job] = {"fit": partial(partial, _learn, model, part), **_uses(model)}
        yield _longer(part, model.simulate(30_000.0), jobs)


def _search(model: DNSP, conditions: Conditions, sequences: list[EventSequence]) -> None:
    """The whole automatic choice of parts and hidden layers."""
    windows = cut_to_length(sequences, AUTOMATIC_LEARNING.longest)
    splits = Splits(windows, [], [], model.observed, model.time_unit, conditions=conditions)
    with one_torch_thread():
        choose(splits, ModelOptions(**AUTOMATIC), AUTOMATIC_LEARNING, Sampling(), 0)


def _office(days: int = 1500) -> tuple[DNSP, Conditions]:
    """In hours, about 20 events a day: a week, a level, holidays and the weather; and a weekly incident."""
    rng, midnights = np.random.default_rng(0), (24.0 * np.arange(days + 1)).tolist()
    hours, holidays = np.repeat([0.0, 2.0, 0.0], [9, 8, 7]), [*range(5, days, 21)]
    week = Season(24.0, [hours - (day in (2, 3)) for day in range(7)], holidays, hours - 1)
    heat = Series("heat", midnights, rng.normal(20, 5, days).tolist())
    factors: dict[str, Any] = {"seasons": [week], "covariates": [Covariate(*heat, 0.04, centre=20)]}
    term = Routine("a", 1.0, [0.15, 0.075, 0.075], [48.0, 192.0], **factors)
    model = DNSP("a", {"top": 1 / 168}, [Edge("top", "a", 20, 1, 0.5)], {"a": 0.01}, "hours", terms=[term])
    return model, Conditions((), holidays, [heat])


def routine(data: str | None) -> Iterator[Figure]:
    model, conditions = _office()
    search = partial(partial, _search, model, conditions)
    yield _longer("a level, holidays and a covariate", model.simulate(24.0 * 1500), _uses(model), search)


def kinds(data: str | None) -> Iterator[Figure]:
    model = sequence_model(types=20, kinds=2, members=10)
    search = partial(partial, _search, model, Conditions())
    yield _longer("two kinds among 20 types", model.simulate(4000.0), _uses(model), search)


def episodes(data: str | None) -> Iterator[Figure]:
    model, _ = _office()
    jobs: dict[str, Job] = {"survey": lambda sequences: partial(survey, model, sequences, Recording())}
    yield _longer("episodes", model.simulate(24.0 * 1500), jobs)


def _crowded_encoding(count: int) -> float:
    """The seconds to score so many events in 20 clouds, under 432 edges, crowding and a running map."""
    rng, region = np.random.default_rng(0), Region.box(0, 1000, 0, 1000)
    places = rng.uniform(200, 800, (20, 2))[rng.integers(20, size=count)] + rng.laplace(0, 3, (count, 2))
    times = np.sort(rng.uniform(0, 1e4, count))
    events = EventSequence(times, ["a"] * count, 1e4, locations=places, region=region)
    edges = [
        Edge("a", "a", 0.005, 1, scale, spread=spread, classes=(kind, 0))
        for spread in np.geomspace(0.1, 200, 12)
        for scale in np.geomspace(1e-4, 1e3, 12)
        for kind in range(3)
    ]
    crowding = Crowding([64, 4096], [2, 6], [[0.3, 3, 30], [1, 10]])
    model = DNSP(["a"], {}, edges, {"a": 1e-7}, terms=[RunningMap("a", 1e-7, 1.0)], crowding=crowding)
    return cpu_seconds(partial(encode, model, events))


def space(data: str | None) -> Iterator[Figure]:
    """Ever more events crowd one region and one period."""
    _crowded_encoding(100)  # loads the compiled code
    small, large = np.median(
        [[_crowded_encoding(n * SPACE_EVENTS) for n in (1, 10)] for _ in range(3)], axis=0
    )
    measured = f"time × {large / small:.1f}; {large:.1f} s for {10 * SPACE_EVENTS:,} events"
    yield Figure("10 times the events in one region: scoring", measured, "× 12", large <= 12 * small)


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
