"""MCMC, UNSP and USAP beside a routine, against the filter."""

from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
from numpy.typing import NDArray

from benchmarks.measure import ROOT, Figure, command
from nsplightning import DNSP, EventSequence, NSPModule, predict_each, sample_posterior
from nsplightning.datamodules import TrainedModel

HELPDESK = ROOT / "examples" / "helpdesk.csv"
SAMPLES, PARTICLES = 64, 1024
INCIDENT_SECONDS = 5400  # An incident lasts so long after its cause, by when nine tenths of it have come.
BIN_EDGES = 15 * 2.0 ** np.arange(14)  # of the next gap, in seconds: up to a day and a half
MOST_WAIT = {"mcmc": 1.2, "usap": 2.0, "unsp": 3.0}  # over the filter's


def _waits_and_scores(
    module: NSPModule, events: EventSequence, method: str
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """After each event: the mean wait, and the log chance of the bin that the true gap falls in."""
    frame = predict_each(
        module.to_model(),
        events,
        method,
        PARTICLES if method == "filter" else SAMPLES,
        variational=module.usap if method == "usap" else module.unsp,
        quantiles=(),
        survival_at=BIN_EDGES.tolist(),
    )
    chances = -np.diff(frame.filter(like="survival_").to_numpy(), prepend=1.0, append=0.0)
    hit = chances[np.arange(len(frame)), BIN_EDGES.searchsorted(np.diff(events.times))]
    return frame.predicted_time.to_numpy() - events.times[:-1], np.log(np.maximum(hit, 1e-9))


def _against_the_filter(
    module: NSPModule, events: EventSequence, causes: NDArray[np.float64], log: str
) -> Iterator[Figure]:
    ages = events.times[:-1, None] - causes
    during = ((ages > 0) & (ages < INCIDENT_SECONDS)).any(axis=1)
    usual_waits, usual_scores = _waits_and_scores(module, events, "filter")
    for method, most in MOST_WAIT.items():
        waits, scores = _waits_and_scores(module, events, method)
        ratio = float(np.median(waits[during]) / np.median(usual_waits[during]))
        gain = (scores - usual_scores)[during].mean()
        yield Figure(
            f"During the incidents of {log}: {method.upper()} against the filter",
            f"median wait × {ratio:.2f}; {gain:+.3f} nats in the binned next gap",
            f"× {most:g}",
            ratio <= most,
        )


def _causes_found(model: DNSP, events: EventSequence) -> NDArray[np.float64]:
    return np.concatenate([sample_posterior(model, events, 1).times(node)[0] for node in model.hidden])


def beside_a_routine(data: str | None) -> Iterator[Figure]:
    """With a default run's model and posteriors; on its own log, and on a fresh one of that model."""
    with TemporaryDirectory() as folder:
        run = Path(folder) / "run"
        command("fit", "--config", "custom", f"--data.path={HELPDESK}", "--run_dir", run)
        module = NSPModule.load_from_checkpoint(run / "checkpoints" / "best.ckpt")
        (events,) = TrainedModel.load(run).read(HELPDESK)[0].sequences
    model = module.to_model()
    yield from _against_the_filter(module, events, _causes_found(model, events), "`helpdesk.csv`")
    fresh, hidden = model.simulate_with_hidden(2 * events.duration, seed=1)
    yield from _against_the_filter(module, fresh, np.concatenate(list(hidden.values())), "a fresh year")
