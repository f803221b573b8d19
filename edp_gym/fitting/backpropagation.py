"""Adam on a small ReLU network, as one kernel.

At this size a framework's step is mostly overhead, and takes about five times as long.
"""

from typing import NamedTuple

import numpy as np

from edp_gym.aliases import Array, Ints
from edp_gym.compiler.kernels import kernel
from edp_gym.compiler.records import inlined, shared

# The losses. `TrainingSet` says what each makes of its arrays.
SQUARES, GAPS, ODDS = range(3)
_ZERO, _ONE = np.float32(0), np.float32(1)
_FIRST, _SECOND = np.float32(0.9), np.float32(0.99)  # the memories of Adam's two moments
_TINY = np.float32(1e-16)  # keeps the moments from going subnormal, which is slow
_WARM_UP = 20


class TrainingSet(NamedTuple):
    """A row for each example, in single precision.

    SQUARES fits the targets, with the weights. ODDS fits their log-odds. For GAPS a target is how
    far an action is behind the best, and its weight is 1 if it is feasible.
    """

    inputs: Array
    targets: Array
    weights: Array
    loss: int


@kernel
def descend(
    parameters: Array, sizes: Ints, examples: TrainingSet, batches: Ints, peak_rate: float
) -> None:
    """A step for each row of `batches`, at a rate that falls to 0.

    `parameters` has each layer's matrix in turn, whose last row is the bias.
    """
    room = np.zeros((3, len(parameters)), np.float32)
    slopes, first, second = room[0], room[1], room[2]
    layers, gradients = _layers(parameters, sizes), _layers(slopes, sizes)
    signals = [np.zeros((batches.shape[1], size), np.float32) for size in sizes]
    errors = [np.zeros((batches.shape[1], size), np.float32) for size in sizes]
    for step, batch in enumerate(batches):
        inputs = signals[0]
        for i, k in enumerate(batch):
            for j in range(sizes[0]):
                inputs[i, j] = examples.inputs[k, j]
        for depth, layer in enumerate(layers):
            _forward(signals[depth], layer, signals[depth + 1], depth < len(layers) - 1)
        _loss_slopes(signals[-1], examples, batch, errors[-1])
        for depth in range(len(layers) - 1, -1, -1):
            _gradient(signals[depth], errors[depth + 1], gradients[depth])
            if depth:
                _backward(errors[depth + 1], layers[depth], signals[depth], errors[depth])
        schedule = min((step + 1) / _WARM_UP, 1 - step / len(batches))
        unbiased = np.sqrt(1 - _SECOND ** (step + 1.0)) / (1 - _FIRST ** (step + 1.0))
        _adam(parameters, slopes, first, second, np.float32(peak_rate * schedule * unbiased))


@inlined
def _layers(flat: Array, sizes: Ints) -> list[Array]:
    layers, at = [], 0
    for k in range(len(sizes) - 1):
        count = (sizes[k] + 1) * sizes[k + 1]
        layers.append(flat[at : at + count].reshape(sizes[k] + 1, sizes[k + 1]))
        at += count
    return layers


@shared
def _forward(inputs: Array, layer: Array, out: Array, hidden: bool) -> None:
    np.dot(inputs, layer[:-1], out)
    bias, floor = layer[-1], _ZERO if hidden else np.float32(-np.inf)
    for i in range(len(out)):
        for j in range(len(bias)):
            out[i, j] = max(out[i, j] + bias[j], floor)


@shared
def _gradient(inputs: Array, errors: Array, out: Array) -> None:
    np.dot(inputs.T, errors, out[:-1])
    bias = out[-1]
    bias.fill(0)
    for i in range(len(errors)):
        for j in range(len(bias)):
            bias[j] += errors[i, j]


@shared
def _backward(errors: Array, layer: Array, signals: Array, out: Array) -> None:
    np.dot(errors, layer[:-1].T, out)
    for i in range(len(out)):
        for j in range(out.shape[1]):
            out[i, j] = out[i, j] if signals[i, j] > 0 else _ZERO


@shared
def _adam(parameters: Array, slopes: Array, first: Array, second: Array, rate: np.float32) -> None:
    for j in range(len(parameters)):
        first[j] = _FIRST * first[j] + (_ONE - _FIRST) * slopes[j] + _TINY * _TINY
        second[j] = _SECOND * second[j] + (_ONE - _SECOND) * slopes[j] * slopes[j] + _TINY
        parameters[j] -= np.divide(rate * first[j], np.sqrt(second[j]))


@shared
def _loss_slopes(outputs: Array, examples: TrainingSet, batch: Ints, out: Array) -> None:
    _, targets, weights, loss = examples
    for i, k in enumerate(batch):
        if loss == GAPS:
            _gap_slopes(outputs[i], targets[k], weights[k], out[i])
            continue
        for j in range(out.shape[1]):
            guess = outputs[i, j] if loss == SQUARES else (1 + np.tanh(outputs[i, j] / 2)) / 2
            out[i, j] = weights[k, j] * (guess - targets[k, j])


@inlined
def _gap_slopes(scores: Array, gaps: Array, feasible: Array, out: Array) -> None:
    """Scores should be −gaps plus any constant, and most exactly for the actions in contention.

    Those are picked by the scores, since picking them by the noisy gaps would favour luck.
    """
    top, total, level = -np.inf, 0.0, 0.0
    for j in range(len(scores)):
        top = max(top, scores[j]) if feasible[j] else top
    for j in range(len(scores)):
        out[j] = feasible[j] / (1 + max(top - scores[j], 0)) ** 2
        total, level = total + out[j], level + out[j] * (scores[j] + gaps[j])
    level, pull = level / total, 0.0
    for j in range(len(scores)):
        pull += out[j] * _bounded(scores[j] + gaps[j] - level)
    for j in range(len(scores)):
        out[j] *= _bounded(scores[j] + gaps[j] - level) - pull / total


@inlined
def _bounded(error: float) -> float:
    """The slope of a loss that is a square near 0, and a line far from it."""
    return float(error / np.sqrt(error * error + 9))
