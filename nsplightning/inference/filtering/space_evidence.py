"""The filter's score of each event in space, and its parts in time and in space."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from nsplightning.errors import require_count
from nsplightning.events import EventSequence, as_sequences
from nsplightning.inference.encoding import encode
from nsplightning.inference.filtering.space_filter import Terms
from nsplightning.inference.hidden.state import keys_of
from nsplightning.inference.tracks.in_space import new_space_filter
from nsplightning.model import DNSP
from nsplightning.numerics.arrays import Floats, Integers
from nsplightning.numerics.parallel import thread_map
from nsplightning.numerics.random import new_rng

if TYPE_CHECKING:
    import pandas as pd

MOST_LINKED = 5000  # Ward's linkage holds all pairs.


def _by_neighbours(places: Floats) -> Integers:
    """An order in which a family's points come together, before resampling has lost the right parents."""
    from scipy.cluster.hierarchy import leaves_list, linkage
    from scipy.spatial import KDTree

    if len(places) < 3:
        return np.arange(len(places))
    return leaves_list(linkage(places, "ward")) if len(places) <= MOST_LINKED else KDTree(places, 1).indices


def terms_in_space(
    model: DNSP, events: EventSequence, particles: int, seed: int, repeat: int = 0, method: str = "filter"
) -> Terms:
    """With the predictable rates' integrals. All but `effective` end with the term of the quiet tail."""
    require_count("num_samples", particles)
    encoded, rng = encode(model, events), new_rng(seed, events.rng_key, repeat)
    assert events.region is not None
    run = new_space_filter(model, events.region, particles, rng, method, timed=events.timed)
    first = encoded.lead_in
    columns = keys_of(encoded), encoded.kinds, encoded.places, encoded.rates, encoded.ground_rates
    order: Any = slice(None) if events.timed else _by_neighbours(encoded.places)
    for part, end in ((slice(first), encoded.opens), (slice(first, None), encoded.events.duration)):
        found = run.observe(*(column[order][part] for column in columns))
        quiet = run.wait(end)
    if not events.timed:
        found = Terms._make(values[np.argsort(order)] for values in found)
    total, time, survival = (
        np.append(terms, quiet) - encoded.integrals[first:]
        for terms in (found.total, found.time, found.survival)
    )
    return Terms(total, time, found.effective, survival)


def _since_last_event(window: EventSequence) -> EventSequence:
    """Its first event then pays for its whole gap, so a score does not depend on where windows were cut."""
    log, row = window.place_in_log()
    return window.part(0, len(window), start=log.times[row - 1] if row else log.start)


def scores_in_space(
    model: DNSP,
    events: EventSequence | Iterable[EventSequence],
    num_samples: int,
    seed: int,
    method: str = "filter",
) -> "pd.DataFrame":
    """A row for each event but a log's very first, as `predict_each` describes it."""
    import pandas as pd

    def table(one: EventSequence) -> pd.DataFrame:
        found = terms_in_space(model, _since_last_event(one), num_samples, seed, 0, method)
        columns = {"sequence": one.name, "event": np.arange(len(one)), "time": one.times, "type": one.types}
        columns |= {
            "log_likelihood": found.total[:-1],
            "log_likelihood_time": found.time[:-1],
            "log_likelihood_space": (found.total - found.time)[:-1],
            "rank": -np.expm1(found.survival[:-1]),
            "effective_particles": found.effective,
        }
        return pd.DataFrame(columns).iloc[int(one.history is None) :]

    return pd.concat(thread_map(table, as_sequences(events), "Filtering"), ignore_index=True)
