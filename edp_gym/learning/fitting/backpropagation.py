"""Backpropagation and Adam for a small network, as one kernel.

At this size most of PyTorch's step is overhead. docs/benchmarks.md compares the two.
"""

from typing import NamedTuple

import numpy as np

from edp_gym.aliases import Ints, NDArray
from edp_gym.runtime.compiler.kernels import kernel
from edp_gym.runtime.compiler.records import inlined, shared

# The losses. `TrainingSet` says what each makes of its arrays.
SQUARED_ERROR, ADVANTAGES, CROSS_ENTROPY, CLIPPED_SURROGATE, GROUPED_ERROR = range(5)
# The hidden units: max(x, 0); x + √(x² + 1) (Barron, 2021); and x / √(x² + 1), which is like tanh.
RELU, SQUAREPLUS, SIGMOID = range(3)
_ZERO, _ONE = np.float32(0), np.float32(1)
_BETA_1, _BETA_2 = np.float32(0.9), np.float32(0.99)  # the decay rates of Adam's two moments
_TINY = np.float32(1e-16)  # keeps the moments from going subnormal, which is slow
_WARM_UP, _IN_CACHE = 20, 256
_CLIP, _HIGHEST_RATIO = 0.2, 3.0  # beyond the latter, a bad action is not pressed down either
_PULL = 0.1  # on an output that has left its range


class TrainingSet(NamedTuple):
    """A row for each example, in single precision.

    SQUARED_ERROR fits the targets, with the weights. CROSS_ENTROPY fits their log-odds. For
    ADVANTAGES a target is an action's gap to the best, and its weight is 1 if it is feasible.

    GROUPED_ERROR is generalised least squares of one output, for neighbours whose targets share
    their noise. `heads[-1]` is the size of a group, and a second column of weights has the share of
    the group's mean error that is not counted.

    CLIPPED_SURROGATE is PPO's (Schulman and others, 2017). The outputs are logits, in groups that
    begin at `heads`, then means and then log deviations, which are both kept to `ranges`. A target
    is 1 for a chosen logit, and the draw for a mean. The weights are 1 for each allowed logit, and
    then the advantage, the old log-likelihood, and the bonus for entropy.
    """

    inputs: NDArray
    targets: NDArray
    weights: NDArray
    loss: int
    units: int = RELU
    heads: Ints = np.zeros(1, np.int64)
    ranges: NDArray = np.zeros((2, 0), np.float32)


@kernel
def train(
    parameters: NDArray, sizes: Ints, examples: TrainingSet, batches: Ints, peak_rate: float
) -> None:
    """Take an Adam step for each row of `batches`, at a learning rate that falls to 0.

    `parameters` has each layer's matrix in turn, whose last row is the bias.
    """
    room = np.zeros((3, len(parameters)), np.float32)
    gradient, first, second = room[0], room[1], room[2]
    layers, gradients = _layers(parameters, sizes), _layers(gradient, sizes)
    activations, errors = _buffers(sizes, batches.shape[1]), _buffers(sizes, batches.shape[1])
    for step, batch in enumerate(batches):
        _backpropagate(layers, examples, batch, activations, errors, gradients)
        schedule = min((step + 1) / _WARM_UP, 1 - step / len(batches))
        unbiased = np.sqrt(1 - _BETA_2 ** (step + 1.0)) / (1 - _BETA_1 ** (step + 1.0))
        _adam(parameters, gradient, first, second, np.float32(peak_rate * schedule * unbiased))


@kernel
def gradient_of(parameters: NDArray, sizes: Ints, examples: TrainingSet, batch: Ints) -> NDArray:
    """The gradient that `train` follows: that of the loss summed over one batch."""
    gradient = np.zeros_like(parameters)
    activations, errors = _buffers(sizes, len(batch)), _buffers(sizes, len(batch))
    layers, gradients = _layers(parameters, sizes), _layers(gradient, sizes)
    _backpropagate(layers, examples, batch, activations, errors, gradients)
    return gradient


@kernel
def forward(parameters: NDArray, sizes: Ints, inputs: NDArray, units: int) -> NDArray:
    """The outputs, a few rows at a time, so that the layers stay in the processor's cache."""
    layers, out = _layers(parameters, sizes), np.empty((len(inputs), sizes[-1]), np.float32)
    hidden = _buffers(sizes[1:-1], min(len(inputs), _IN_CACHE))
    for first in range(0, len(inputs), _IN_CACHE):
        activations = inputs[first : first + _IN_CACHE]
        for depth in range(len(hidden)):
            _forward(activations, layers[depth], hidden[depth][: len(activations)], units)
            activations = hidden[depth][: len(activations)]
        _forward(activations, layers[-1], out[first : first + _IN_CACHE], -1)
    return out


@inlined
def _backpropagate(
    layers: list[NDArray],
    examples: TrainingSet,
    batch: Ints,
    activations: list[NDArray],
    errors: list[NDArray],
    gradients: list[NDArray],
) -> None:
    inputs = activations[0]
    for i, k in enumerate(batch):
        for j in range(inputs.shape[1]):
            inputs[i, j] = examples.inputs[k, j]
    for depth, layer in enumerate(layers):
        units = examples.units if depth < len(layers) - 1 else -1
        _forward(activations[depth], layer, activations[depth + 1], units)
    _loss_gradient(activations[-1], examples, batch, errors[-1])
    for depth in range(len(layers) - 1, -1, -1):
        _gradient(activations[depth], errors[depth + 1], gradients[depth])
        if depth:
            _backward(
                errors[depth + 1], layers[depth], activations[depth], errors[depth], examples.units
            )


@inlined
def _buffers(sizes: Ints, rows: int) -> list[NDArray]:
    return [np.zeros((rows, size), np.float32) for size in sizes]


@inlined
def _layers(flat: NDArray, sizes: Ints) -> list[NDArray]:
    layers, at = [], 0
    for k in range(len(sizes) - 1):
        count = (sizes[k] + 1) * sizes[k + 1]
        layers.append(flat[at : at + count].reshape(sizes[k] + 1, sizes[k + 1]))
        at += count
    return layers


@shared
def _forward(inputs: NDArray, layer: NDArray, out: NDArray, units: int) -> None:
    """Any other `units` are linear."""
    np.dot(inputs, layer[:-1], out)
    bias, floor = layer[-1], _ZERO if units == RELU else np.float32(-np.inf)
    for i in range(len(out)):
        for j in range(len(bias) * (units == SQUAREPLUS)):
            x = out[i, j] + bias[j]
            out[i, j] = x + np.sqrt(x * x + _ONE)
        for j in range(len(bias) * (units == SIGMOID)):
            x = out[i, j] + bias[j]
            out[i, j] = np.divide(x, np.sqrt(x * x + _ONE))
        for j in range(len(bias) * (units <= RELU)):
            out[i, j] = max(out[i, j] + bias[j], floor)


@shared
def _gradient(inputs: NDArray, errors: NDArray, out: NDArray) -> None:
    np.dot(inputs.T, errors, out[:-1])
    bias = out[-1]
    bias.fill(0)
    for i in range(len(errors)):
        for j in range(len(bias)):
            bias[j] += errors[i, j]


@shared
def _backward(
    errors: NDArray, layer: NDArray, activations: NDArray, out: NDArray, units: int
) -> None:
    np.dot(errors, layer[:-1].T, out)
    for i in range(len(out)):
        for j in range(out.shape[1] * (units == SQUAREPLUS)):
            square = activations[i, j] * activations[i, j]
            out[i, j] *= np.divide(square + square, square + _ONE)
        for j in range(out.shape[1] * (units == SIGMOID)):
            slope = abs(_ONE - activations[i, j] * activations[i, j])
            out[i, j] *= slope * np.sqrt(slope)
        for j in range(out.shape[1] * (units == RELU)):
            out[i, j] = out[i, j] if activations[i, j] > 0 else _ZERO


@shared
def _adam(
    parameters: NDArray, gradient: NDArray, first: NDArray, second: NDArray, rate: np.float32
) -> None:
    for j in range(len(parameters)):
        first[j] = _BETA_1 * first[j] + (_ONE - _BETA_1) * gradient[j] + _TINY * _TINY
        second[j] = _BETA_2 * second[j] + (_ONE - _BETA_2) * gradient[j] * gradient[j] + _TINY
        parameters[j] -= np.divide(rate * first[j], np.sqrt(second[j]))


@shared
def _loss_gradient(outputs: NDArray, examples: TrainingSet, batch: Ints, out: NDArray) -> None:
    _, targets, weights, loss, _, heads, ranges = examples
    for i, k in enumerate(batch):
        if loss == GROUPED_ERROR:
            mean, first = 0.0, i - i % heads[-1]
            for j in range(first, first + heads[-1]):
                mean += (outputs[j, 0] - targets[batch[j], 0]) / heads[-1]
            out[i, 0] = weights[k, 0] * (outputs[i, 0] - targets[k, 0] - weights[k, 1] * mean)
            continue
        if loss == CLIPPED_SURROGATE:
            _surrogate_gradient(outputs[i], targets[k], weights[k], heads, ranges, out[i])
            continue
        if loss == ADVANTAGES:
            _advantage_gradient(outputs[i], targets[k], weights[k], out[i])
            continue
        for j in range(out.shape[1]):
            guess = outputs[i, j] if loss == SQUARED_ERROR else (1 + np.tanh(outputs[i, j] / 2)) / 2
            out[i, j] = weights[k, j] * (guess - targets[k, j])


@inlined
def _surrogate_gradient(
    outputs: NDArray, drawn: NDArray, notes: NDArray, heads: Ints, ranges: NDArray, out: NDArray
) -> None:
    count, width = heads[-1], ranges.shape[1] // 2
    advantage, log_ratio, bonus = notes[count], -notes[count + 1], notes[count + 2]
    for head in range(len(heads) - 1):  # `out` first holds the probabilities
        first, stop, top, total = heads[head], heads[head + 1], -np.inf, 0.0
        for j in range(first, stop):
            top = max(top, outputs[j]) if notes[j] else top
        for j in range(first, stop):
            out[j] = np.exp(np.float32(outputs[j] - top)) if notes[j] else 0
            total += out[j]
        for j in range(first, stop):
            out[j] /= total
            log_ratio += drawn[j] * outputs[j]
        log_ratio -= top + np.log(total)
    for j in range(count, count + width):  # and the errors, in standard deviations
        out[j + width] = np.exp(-outputs[j + width])
        out[j] = (drawn[j] - outputs[j]) * out[j + width]
        log_ratio -= out[j] ** 2 / 2 + outputs[j + width]
    ratio = np.exp(min(log_ratio, 5.0))
    free = ratio < 1 + _CLIP if advantage > 0 else 1 - _CLIP < ratio < _HIGHEST_RATIO
    push = ratio * advantage if free else 0.0
    for head in range(len(heads) - 1):
        mean = 0.0
        for j in range(heads[head], heads[head + 1]):
            mean += out[j] * outputs[j]
        for j in range(heads[head], heads[head + 1]):
            out[j] = push * (out[j] - drawn[j]) + bonus * out[j] * (outputs[j] - mean)
            # So that the mode is mostly feasible even where `predict` is given no mask.
            out[j] += 0 if notes[j] else _PULL / 4 * max(outputs[j] - mean + 2, 0)
    for j in range(count, count + width):
        out[j], out[j + width] = -push * out[j] * out[j + width], push * (1 - out[j] ** 2) - bonus
    for j in range(count, count + 2 * width):
        inside = min(max(outputs[j], ranges[0, j - count]), ranges[1, j - count])
        out[j] += _PULL * (outputs[j] - inside)


@inlined
def _advantage_gradient(scores: NDArray, gaps: NDArray, feasible: NDArray, out: NDArray) -> None:
    """Scores should be −gaps plus any constant, and most exactly for the actions in contention.

    Those are picked by the scores, since picking them by the noisy gaps would favour lucky draws.
    """
    top, total, level = -np.inf, 0.0, 0.0
    for j in range(len(scores)):
        top = max(top, scores[j]) if feasible[j] else top
    for j in range(len(scores)):
        out[j] = feasible[j] / (1 + max(top - scores[j], 0)) ** 2
        total, level = total + out[j], level + out[j] * (scores[j] + gaps[j])
    level, pull = level / total, 0.0
    for j in range(len(scores)):
        pull += out[j] * _pseudo_huber_slope(scores[j] + gaps[j] - level)
    for j in range(len(scores)):
        out[j] *= _pseudo_huber_slope(scores[j] + gaps[j] - level) - pull / total


@inlined
def _pseudo_huber_slope(error: float) -> float:
    """The pseudo-Huber loss is a square near 0, and a line far from it."""
    return float(error / np.sqrt(error * error + 9))
