"""Samples laid out for USAP's network: a token for each child event of each hidden node, without padding."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from nsplightning.inference.hidden.graph import Graph
from nsplightning.inference.hidden.state import Sample
from nsplightning.numerics.arrays import Floats, Integers


class Tokens(NamedTuple):
    """A group is one hidden node in one sample, numbered sample · hidden nodes + node."""

    group: Integers
    position: Integers  # among all events of the samples, laid end to end
    node: Integers  # the child's own node
    time: Floats
    gaps: Floats  # since the previous token or the start, until the next or the end, and until the end
    is_last: Floats
    event_group: Integers  # from here on, by hidden event
    event_position: Integers
    event_token: Integers  # the first token after the event
    event_delay: Floats  # until that token; 0 if there is none


def tokenise(graph: Graph, samples: Sequence[Sample]) -> Tokens:
    sizes = np.array([np.diff(sample.offsets) for sample in samples])
    times = np.concatenate([sample.times for sample in samples])
    owner, node = np.divmod(np.repeat(np.arange(sizes.size), sizes.ravel()), len(graph.nodes))
    parent_of = np.zeros((len(graph.nodes), graph.hidden), bool)
    parent_of[graph.links["child"], graph.links["parent"]] = True
    child, parent = np.nonzero(parent_of[node])
    hidden = np.flatnonzero(node < graph.hidden)

    # Sort tokens and hidden events together. At equal times the token comes first, as it is no child of it.
    source = np.concatenate([child, hidden])
    group = owner[source] * graph.hidden + np.concatenate([parent, node[hidden]])
    order = np.lexsort((times[source], group))
    source, group, is_token = source[order], group[order], order < len(child)
    token, event = source[is_token], source[~is_token]
    token_group, time = group[is_token], times[token]

    is_first, is_last = np.diff(token_group, prepend=-1) != 0, np.diff(token_group, append=-1) != 0
    to_end = np.array([sample.duration for sample in samples])[owner[token]] - time
    since = np.where(is_first, time, np.diff(time, prepend=0.0))
    gaps = np.column_stack([since, np.where(is_last, to_end, np.diff(time, append=0.0)), to_end])

    following = np.cumsum(is_token, dtype=np.int64)[~is_token]
    covered = np.append(token_group, -1)[following] == group[~is_token]
    delay = np.where(covered, np.append(time, 0.0)[following] - times[event], 0.0)
    return Tokens(
        token_group,
        token,
        node[token],
        time,
        gaps,
        is_last.astype(float),
        group[~is_token],
        event,
        following,
        delay,
    )
