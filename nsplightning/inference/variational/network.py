"""USAP's attention network, compiled for inference. `usap.py` trains the same network in torch.

Running it here lets a chain call it at every update with no trip through Python, and makes its output
independent of the batch and of the thread count. Each lane holds a token, so every step is a plain formula
on whole vectors. A *matrix* is a flat array with a row for each feature, whose rows lie a `stride` apart.
"""

import math
from typing import NamedTuple

import numpy as np

from nsplightning.numerics.arrays import Floats, Records, Singles
from nsplightning.numerics.jit import inline, inner
from nsplightning.numerics.lanes import (
    LANES,
    ONE_REGISTER,
    Lanes,
    if_below,
    load,
    load_one,
    root,
    spread,
    store,
)
from nsplightning.numerics.references import by_reference
from nsplightning.numerics.rows import ROW, empty_rows
from nsplightning.numerics.single import exp_lanes, f32, log_single, sine_of_turns

GAP_FEATURES = 4
SMALLEST_GAP = 1e-4  # in units of time_scale
K_RANGE = (0.15, 6.0)
LOG_LIMIT = 12.0  # bounds log p and log(scale / time_scale)
PANEL = 4  # Layers come in multiples of this. The output is p, k, scale and padding.

Panel = tuple[Lanes, Lanes, Lanes, Lanes]

PLACES, NODES, NORMED = 2 * LANES, 3 * LANES, 4 * LANES
"""After a block's times as doubles, where the buffer holds its tokens' places and nodes, and its matrices."""


@by_reference
class Network(NamedTuple):
    """`weights` holds each layer in the order of use.

    A linear layer comes in panels of PANEL outputs: their biases, then their weights for each input. The
    block's last layer is folded into each hidden node's output, which reads the hidden units too.
    """

    weights: Singles
    nodes: int
    model_size: int
    hidden_size: int
    heads: int
    head_size: int
    span: int
    time_scale: float

    def new_buffer(self, tokens: int) -> Singles:
        columns = _whole_blocks(tokens) + _whole_blocks(min(self.span, tokens))
        rows = self.model_size + self.hidden_size + 3 * self.heads * self.head_size
        size = _scratch_size(self, tokens) + columns * rows
        return empty_rows(size // ROW + 1).ravel()


NO_NETWORK = Network(np.zeros(0, np.float32), 0, 0, 0, 0, 0, 0, 1.0)


@inline
def _whole_blocks(tokens: int) -> int:
    return (tokens + LANES - 1) // LANES * LANES


@inline
def _scratch_size(net: Network, tokens: int) -> int:
    """A block's normed vectors, attention's output, and its scores."""
    rows = net.model_size + net.heads * net.head_size + 2 * min(net.span, tokens) + 1
    return NORMED + rows * LANES


@inline
def _add_input(weights: Singles, at: int, x: Lanes, sums: Panel) -> Panel:
    a, b, c, d = sums
    a, b = a + load_one(weights, at) * x, b + load_one(weights, at + 1) * x
    return a, b, c + load_one(weights, at + 2) * x, d + load_one(weights, at + 3) * x


@inner
def _linear(weights: Singles, inputs: Singles, size: int, outputs: Singles, count: int, stride: int) -> int:
    """Fill `count` rows of a matrix from a block's `size` inputs. Return the layer's number of weights.

    Eight sums keep wide multipliers busy. Narrow registers would spill them, and so take four at a time.
    """
    zeros = spread(0), spread(0), spread(0), spread(0)
    for j in range(0, count, PANEL):
        at = j * (size + 1)
        even, odd = _add_input(weights, at, spread(1), zeros), zeros
        for i in range(0, size, 2):
            even = _add_input(weights, at + (i + 1) * PANEL, load(inputs, i * LANES), even)
            if ONE_REGISTER:
                odd = _add_input(weights, at + (i + 2) * PANEL, load(inputs, (i + 1) * LANES), odd)
        for i in range(1, 0 if ONE_REGISTER else size, 2):
            odd = _add_input(weights, at + (i + 1) * PANEL, load(inputs, i * LANES), odd)
        store(outputs, j * stride, even[0] + odd[0])
        store(outputs, (j + 1) * stride, even[1] + odd[1])
        store(outputs, (j + 2) * stride, even[2] + odd[2])
        store(outputs, (j + 3) * stride, even[3] + odd[3])
    return (size + 1) * count


@inner
def _layer_norm(weights: Singles, inputs: Singles, size: int, outputs: Singles) -> int:
    mean, square = spread(0), spread(0)
    for i in range(size):
        mean += load(inputs, i * LANES)
    mean /= size
    for i in range(size):
        square += (load(inputs, i * LANES) - mean) * (load(inputs, i * LANES) - mean)
    factor = 1 / root(square / size + 1e-5)
    for i in range(size):
        store(outputs, i * LANES, (load(inputs, i * LANES) - mean) * factor * weights[i] + weights[size + i])
    return 2 * size


@inner
def _add(source: Singles, size: int, total: Singles) -> None:
    for at in range(0, size * LANES, LANES):
        store(total, at, load(total, at) + load(source, at))


@inline
def _add_position(turns: Floats, size: int, scratch: Singles, x: Singles) -> None:
    """Cosines and sines of the time. Whole turns are dropped in doubles, or late times would blur."""
    slower, speed = 10000.0 ** (-2 / size), 1.0
    for i in range(size):
        speed, phase = (speed * slower, 0.0) if i % 2 else (speed, 0.25)
        for lane in range(LANES):
            turn = turns[lane] * speed + phase
            scratch[np.uint64(i * LANES + lane)] = turn - np.rint(turn)
    for at in range(0, size * LANES, LANES):
        store(x, at, load(x, at) + sine_of_turns(load(scratch, at)))


@inner
def _embed(net: Network, children: Records, first: int, end: float, buffer: Singles, x: Singles) -> int:
    """Each child's gaps to its neighbours, its node and its time, as a vector. Spare lanes repeat one."""
    size, last, start = net.model_size, len(children) - 1, children[0].time - children[0].limit
    turns, gaps, rate = buffer[:PLACES].view(np.float64), buffer[NORMED:], 1 / net.time_scale
    lowest, highest = net.nodes, 0
    for lane in range(LANES):
        child = children[np.uint64(min(first + lane, last))]
        following = end if first + lane >= last else children[np.uint64(first + lane + 1)].time
        gaps[lane], gaps[LANES + lane] = child.limit * rate, (following - child.time) * rate
        gaps[2 * LANES + lane], gaps[3 * LANES + lane] = (end - child.time) * rate, first + lane >= last
        turns[lane], buffer[NODES + lane] = (child.time - start) * rate / (2 * math.pi), child.node
        lowest, highest = min(lowest, child.node), max(highest, child.node)
    for i in range(3 * LANES):
        gaps[i] = log_single(gaps[i] + f32(SMALLEST_GAP)) * f32(0.25)
    at = _linear(net.weights, gaps, GAP_FEATURES, x, size, LANES)
    for node in range(lowest, highest + 1):
        distance, identity = load(buffer, NODES) - node, net.weights[at + node * size :]
        is_own = if_below(distance * distance, 0.5, 1, 0)
        for i in range(size):
            store(x, i * LANES, load(x, i * LANES) + is_own * identity[i])
    _add_position(turns, size, gaps, x)
    return at + net.nodes * size


@inner
def _attend(
    net: Network, projected: Singles, stride: int, places: Lanes, count: int, scores: Singles, mixed: Singles
) -> None:
    """Each head's softmax-weighted mean of nearby values. `projected` is queries, keys and values."""
    width, span = net.heads * net.head_size, min(net.span, count - 1)
    for head in range(0, width, net.head_size):
        top, total = spread(-np.inf), spread(0)
        for n in range(2 * span + 1):
            even, odd, key = spread(0), spread(0), width * stride + n - span
            for i in range(head, head + net.head_size, 2):
                row = i * stride
                even += load(projected, row) * load(projected, row + key)
                odd += load(projected, row + stride) * load(projected, row + stride + key)
            place = places + (n - span)
            score = if_below(place, 0, -1e30, if_below(place, count, even + odd, -1e30))
            top = if_below(top, score, score, top)
            store(scores, n * LANES, score)
        for at in range(0, (2 * span + 1) * LANES, LANES):
            share = exp_lanes(load(scores, at) - top)
            store(scores, at, share)
            total += share
        total = 1 / total
        for i in range(head, head + net.head_size, 4):
            a, b, c, d = spread(0), spread(0), spread(0), spread(0)
            for n in range(2 * span + 1):
                share, at = load(scores, n * LANES), (2 * width + i) * stride + n - span
                a, b = a + share * load(projected, at), b + share * load(projected, at + stride)
                c += share * load(projected, at + 2 * stride)
                d += share * load(projected, at + 3 * stride)
            store(mixed, i * LANES, a * total)
            store(mixed, (i + 1) * LANES, b * total)
            store(mixed, (i + 2) * LANES, c * total)
            store(mixed, (i + 3) * LANES, d * total)


@inline
def _feed_forward(net: Network, at: int, x: Singles, normed: Singles) -> None:
    """The hidden units follow a block's vectors."""
    weights, size, hidden = net.weights, net.model_size, x[net.model_size * LANES :]
    at += _layer_norm(weights[at:], x, size, normed)
    _linear(weights[at:], normed, size, hidden, net.hidden_size, LANES)
    for i in range(0, net.hidden_size * LANES, LANES):  # GELU, in its tanh form
        h = load(hidden, i)
        store(hidden, i, h / (1 + exp_lanes(-1.5957691216057308 * (h + 0.044715 * h * h * h))))


@inner
def read_children(net: Network, children: Records, end: float, buffer: Singles) -> None:
    """Leave the children's vectors and hidden units in the buffer, by block. They serve any parent."""
    weights, size, width, count = net.weights, net.model_size, net.heads * net.head_size, len(children)
    normed, mixed = buffer[NORMED:], buffer[NORMED + size * LANES :]
    scores, vectors = mixed[width * LANES :], buffer[_scratch_size(net, count) :]
    columns, margin, at = _whole_blocks(count), _whole_blocks(min(net.span, count)), 0
    features = size + net.hidden_size
    stride, projected = columns + margin, vectors[columns * features :]
    for row in range(width - 1, 3 * width):  # Keys and values are read past the ends of their rows.
        for column in range(columns, stride, LANES):
            store(projected, row * stride + column, spread(0))
    for first in range(0, count, LANES):
        x, queries = vectors[first * features :], projected[first:]
        at = _embed(net, children, first, end, buffer, x)
        at += _layer_norm(weights[at:], x, size, normed)
        at += _linear(weights[at:], normed, size, queries, width, stride)
        at += _linear(weights[at:], x, size, queries[width * stride :], 2 * width, stride)
    for lane in range(LANES):
        buffer[PLACES + lane] = lane
    for first in range(0, count, LANES):
        x = vectors[first * features :]
        _attend(net, projected[first:], stride, load(buffer, PLACES) + first, count, scores, mixed)
        used = _linear(weights[at:], mixed, width, normed, size, LANES)
        _add(normed, size, x)
        _feed_forward(net, at + used, x, normed)


@inline
def _bounded_exp(x: Lanes) -> Lanes:
    return exp_lanes(if_below(x, -LOG_LIMIT, -LOG_LIMIT, if_below(x, LOG_LIMIT, x, LOG_LIMIT)))


@inner
def choose_kernels(net: Network, node: int, hidden: int, children: Records, buffer: Singles) -> None:
    """After `read_children`, set the p, k and scale of each child's upward kernel to a hidden node."""
    size, out = net.model_size + net.hidden_size, buffer[NORMED:]
    vectors = buffer[_scratch_size(net, len(children)) :]
    layer = net.weights[len(net.weights) - (hidden - node) * PANEL * (size + 1) :]
    for first in range(0, len(children), LANES):
        _linear(layer, vectors[first * size :], size, out, PANEL, LANES)
        store(out, 0, _bounded_exp(load(out, 0)))
        store(out, LANES, K_RANGE[0] + (K_RANGE[1] - K_RANGE[0]) / (1 + exp_lanes(0 - load(out, LANES))))
        store(out, 2 * LANES, _bounded_exp(load(out, 2 * LANES)))
        for lane in range(min(LANES, len(children) - first)):
            child = children[first + lane]
            child.p = out[lane]
            child.k = out[LANES + lane]
            child.scale = net.time_scale * out[2 * LANES + lane]
