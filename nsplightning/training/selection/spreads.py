"""The Student spread as a candidate, for the hidden edges that lead to observed events."""

import math
from collections.abc import Iterator

from nsplightning.events import volume_of
from nsplightning.model import DNSP
from nsplightning.training.learner import Learner
from nsplightning.training.selection.hidden import HiddenSearch, SearchBesideParts, Trial
from nsplightning.training.selection.search import HELD_OUT, improves
from nsplightning.training.start import with_student

LONG_TAIL_DEGREES = 4.0  # Gaussian clusters of 200 points in all end near 7, and Cauchy ones below 3.
FEWEST_CLUSTERED_POINTS = 100  # With fewer, the degrees wander, and the held-out points must show a lead.
RETUNING_STEPS = 50  # for a model that has only lost a small background
MOST_FROM_BACKGROUND = 0.8  # of its events. The rest lets a true background grow back.
MOST_IN_TAILS = 0.3  # for each clustered event, which is what a Gaussian misses of a Cauchy cluster


def propose_student(search: SearchBesideParts) -> Iterator[Trial]:
    """In space and time: the leading clusters again, with long tails."""
    if _is_open(search):
        leader = search.chosen
        trial = search.trial(_name(leader), _start(leader.model), leader.bases, until=_has_lost_tails)
        if _fewest_degrees(trial.model) < LONG_TAIL_DEGREES:  # Or else any gain is from the further steps.
            yield trial


def propose_long_tails(search: HiddenSearch) -> Iterator[Trial]:
    """The same for a pattern, if it earns its place.

    A pattern's held-out points are too few to tell long tails from a background. But a Student spread has the
    Gaussian as its limit, so the degrees that training finds say which the likelihood prefers. The held-out
    points then only have a veto.
    """
    if not _is_open(search):
        return
    leader = search.chosen
    trial = search.trial(_name(leader), _start(leader.model), until=_has_lost_tails)
    clustered = _clustered_rate(leader.model) * volume_of(search.trained)
    if clustered < FEWEST_CLUSTERED_POINTS:
        is_better = improves(trial.score, leader.score, HELD_OUT)
    else:
        is_better = not improves(leader.score, trial.score, HELD_OUT)
    if is_better and _fewest_degrees(trial.model) < LONG_TAIL_DEGREES:
        yield trial


def propose_no_background(search: HiddenSearch) -> Iterator[Trial]:
    """A pattern's long tails in place of its background, which much resembles them."""
    leader = search.chosen
    clustered, background = _clustered_rate(leader.model), sum(leader.model.background.values())
    if math.isfinite(_fewest_degrees(leader.model)) and 0 < background < MOST_IN_TAILS * clustered:
        start = _with_background_in_tails(leader.model, 1.0)
        yield search.trial(
            f"{leader.name}, with no background", start, until=lambda learner: learner.step >= RETUNING_STEPS
        )


def _is_open(search: HiddenSearch) -> bool:
    return search.options.spread == "auto" and search.splits.spatial and bool(search.chosen.model.hidden)


def _name(leader: Trial) -> str:
    return f"{leader.name} and a Student spread"


def _start(model: DNSP) -> DNSP:
    return with_student(_with_background_in_tails(model, MOST_FROM_BACKGROUND))


def _fewest_degrees(model: DNSP) -> float:
    return min((edge.parameters.get("degrees", math.inf) for edge in model.hidden_edges), default=math.inf)


def _has_lost_tails(learner: Learner) -> bool:
    return learner.step % 10 == 0 and _fewest_degrees(learner.model()) > 2 * LONG_TAIL_DEGREES


def _clustered_rate(model: DNSP) -> float:
    rates = model.steady_rates()
    return sum(rates[edge.parent] * edge.p for edge in model.hidden_edges if edge.child in model.observed)


def _with_background_in_tails(model: DNSP, share: float) -> DNSP:
    """Gaussian clusters leave their far events to the background, and training takes them back slowly."""
    last = [edge for edge in model.hidden_edges if edge.child in model.observed]
    clustered, background = _clustered_rate(model), sum(model.background.values())
    if not background:
        return model
    moved = min(share * background, MOST_IN_TAILS * clustered)
    left = 1 - moved / background
    return model.replace(
        edges=[edge.scaled(1 + moved / clustered) if edge in last else edge for edge in model.edges],
        background={kind: rate * left for kind, rate in model.background.items() if left},
    )
