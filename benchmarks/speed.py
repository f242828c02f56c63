"""How fast the samplers and the filter are."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from benchmarks.dense import DenseSampler
from benchmarks.measure import Figure, data_path, fitted_model, median_week, once, seconds
from nsplightning import fit_variational, predict_each, sample_posterior
from nsplightning.datamodules import EarthquakeDataModule, SyntheticDataModule
from nsplightning.evaluation.diagnostics import effective_sample_size

PREDICTIONS = 1160


def synthetic(data: str | None) -> Iterator[Figure]:
    module, sequences, left = SyntheticDataModule("synthetic_1hidden"), [], PREDICTIONS
    for whole in module.splits.test:
        if left > 0:
            sequences.append(whole.part(0, left + 1))
            left -= len(whole) - 1
    model = module.true_model
    posteriors = {name: fit_variational(model, module.splits.train, name, 100) for name in ("unsp", "usap")}
    for method, target in (("mcmc", 0.3), ("unsp", 0.05), ("usap", 1.0)):
        variational = posteriors.get(method, posteriors["unsp"])
        took = seconds(
            partial(predict_each, model, sequences, method, 20, variational=variational, quantiles=()), 9
        )
        work = f"{PREDICTIONS:,} synthetic 1-hidden predictions, {method.upper()}, 20 samples"
        yield Figure(work, f"{took:.3f} s", f"{target} s", took <= target)


def mixing(data: str | None) -> Iterator[Figure]:
    model, week = fitted_model("earthquake"), median_week(data)
    sample_posterior(model, week, 1)

    def effective(**options: object) -> float:
        posterior = sample_posterior(model, week, 2000, chains=2, **options)  # type: ignore[arg-type]
        layers = (model.top_rate, [node for node in model.hidden if node not in model.top_rate])
        counts = (np.sum([posterior.counts(node) for node in layer], axis=0) for layer in layers)
        return min(effective_sample_size(count.reshape(2, -1)) for count in counts)

    sizes: list[float] = []
    took = once(lambda: sizes.append(effective()))
    ours = sizes[0] / took
    # The dense sampler would need hours to show its effective size, so compiled code makes its moves for it.
    for_each_sweep = effective(schedule="paper", thin=100, burn_in=10_000) / (2000 * 100)
    theirs = for_each_sweep / seconds(DenseSampler(model, week).sweep, 21)
    yield Figure(
        f"Effective samples a second, on a week of {len(week)} earthquakes",
        f"{ours:.3g}, against the dense sampler's {theirs:.2g}: {ours / theirs:,.0f} times",
        "300 times",
        ours >= 300 * theirs,
    )


def filtering(data: str | None) -> Iterator[Figure]:
    model, weeks = fitted_model("earthquake"), EarthquakeDataModule(data_path(data, "earthquake")).splits.test
    took = seconds(lambda: predict_each(model, weeks, "filter", 64, within_window=True, quantiles=()))
    rate = sum(map(len, weeks)) / took
    work = "Filter with predictions, earthquakes, 2-hidden, 64 particles"
    yield Figure(work, f"{rate:,.0f} events a second", "15,000", rate >= 15_000)
