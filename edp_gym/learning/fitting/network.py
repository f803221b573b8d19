"""A small neural network that standardises its own inputs."""

import dataclasses
import itertools
from typing import Any, NamedTuple, Self

import numpy as np

from edp_gym.aliases import Bools, Floats, Ints, NDArray, Space
from edp_gym.learning.fitting.backpropagation import (
    GROUPED_ERROR,
    RELU,
    SIGMOID,
    SQUAREPLUS,
    TrainingSet,
    forward,
    gradient_of,
    train,
)
from edp_gym.models import spaces
from edp_gym.models.spaces.variables import variables_of

# SOAP (Vyas and others, 2024): Adam, in the eigenbases of each layer's gradient covariances. Inputs
# and features are strongly correlated, which plain Adam is slow to undo. Where samples are dear,
# the rotations save more than they cost.


_BETA_1, _BETA_2, _BETA_COVARIANCE = 0.9, 0.99, 0.9  # the decay rates of the moving averages
_WARM_UP = 10
# In steps. Renewing the covariances and their eigenvectors more often costs more than it gains.
_COVARIANCE_EVERY, _BASIS_EVERY = 4, 96
_WIDEST = 600  # a side of a layer that is wider than this is not rotated


@dataclasses.dataclass
class Soap:
    """The optimiser's state for one layer's matrix.

    Attributes:
        first, second: Adam's moments, of the rotated gradient.
        covariances, bases: for the matrix's rows and for its columns, or None for a wide side.
    """

    first: NDArray
    second: NDArray
    covariances: list[Any]
    bases: list[Any]
    steps: int = 0

    @classmethod
    def of(cls, layer: NDArray) -> Self:
        sides = [
            np.eye(size, dtype=layer.dtype) if size <= _WIDEST else None for size in layer.shape
        ]
        covariances = [None if side is None else 0 * side for side in sides]
        return cls(np.zeros_like(layer), np.zeros_like(layer), covariances, sides)

    def step(self, layer: NDArray, gradient: NDArray, rate: float) -> None:
        if self.steps % _COVARIANCE_EVERY == 0:
            for covariance, side in zip(self.covariances, (gradient, gradient.T), strict=True):
                if covariance is not None:
                    covariance += (1 - _BETA_COVARIANCE) * (side @ side.T - covariance)
        self.steps += 1
        if self.steps % _BASIS_EVERY == 0 or self.steps in (8, 32):
            self._renew_bases()
        rotated = _rotated(gradient, self.bases)
        self.first += (1 - _BETA_1) * (rotated - self.first)
        self.second += (1 - _BETA_2) * (np.square(rotated, out=rotated) - self.second)
        spread = np.sqrt(self.second)
        spread += 1e-3 * spread.mean() + 1e-12
        unbiased = (1 - _BETA_2**self.steps) ** 0.5 / (1 - _BETA_1**self.steps)
        size = float(rate * unbiased * min(self.steps / _WARM_UP, 1))
        layer -= size * _rotated(self.first / spread, self.bases, back=True)

    def _renew_bases(self) -> None:
        bases = [
            None if covariance is None else np.linalg.eigh(covariance.astype(float))[1].astype("f")
            for covariance in self.covariances
        ]
        changes = [
            old if old is None else old.T @ new for old, new in zip(self.bases, bases, strict=True)
        ]
        squares = [None if change is None else np.square(change) for change in changes]
        self.first, self.second = _rotated(self.first, changes), _rotated(self.second, squares)
        self.bases = bases


def _rotated(matrix: NDArray, bases: list[Any], back: bool = False) -> NDArray:
    """A new matrix."""
    rows, columns = bases
    matrix = matrix.copy() if rows is None else (rows if back else rows.T) @ matrix
    return matrix if columns is None else np.asarray(matrix @ (columns.T if back else columns))


_BATCH, _DESCENT_BATCH, _IN_CACHE = 128, 256, 1024
_PASSES = 6  # of `descend`. More learn more from each sample, and take longer
_MODEL_PASSES, _MODEL_BATCHES = 4, 8  # a model's samples are cheaper, so it gets fewer steps
_NARROWING = 0.05  # the latest rows' weight, where `ranges` shrink
_WIDEST_INPUT = 4  # in units of the scale, among the rows that a network follows
# The most values that get a one-hot vector: of a column, and of an observation that is an index.
_MOST_CATEGORIES, _MOST_INDICES = 64, 4096
_FARTHEST = 1e6  # in units of the scale, so that single precision never overflows


class TrainingSchedule(NamedTuple):
    """For one iteration: the Adam steps, the peak learning rate, and the old policy's weight."""

    steps: int
    rate: float
    inertia: float

    @classmethod
    def at(cls, progress: float) -> "TrainingSchedule":
        """Large updates at 0, when learning starts, and small ones at 1."""
        late = float(np.interp(progress, [0.3, 1], [0, 1]))
        return cls(1000, 3e-3 * (1 - 0.9 * late), 0.8 * late)


class Encoding(NamedTuple):
    """What a network sees of a state besides its numbers, by column.

    Attributes:
        origins: it sees log |x − origin| too, unless this is NaN.
        firsts, counts: it sees which of so many integers x is, as a one-hot vector.
        labelled: it sees nothing else of these, whose order means nothing.
    """

    origins: Floats
    firsts: Floats
    counts: Ints
    labelled: Bools

    @classmethod
    def of_labels(cls, space: Space) -> Self:
        """Each label as a category, and numbers as they are."""
        (low, high), variables = spaces.limits(space), variables_of(space)
        columns = variables.columns if variables else ()
        labelled = np.array([not column.is_numeric for column in columns] or [False] * len(low))
        counts = np.where(labelled, high - low + 1, 0).astype(np.int64)
        return cls(np.full(len(low), np.nan), low, counts, labelled)

    @classmethod
    def of_categories(cls, space: Space) -> Self:
        """An env does not say which whole numbers are labels, so those outside a Box are both."""
        (low, high), labels = spaces.limits(space), cls.of_labels(space)
        counts = np.where(spaces.box_columns(space) | (high - low < 2), 0, high - low + 1)
        counts *= counts <= (_MOST_CATEGORIES if len(low) > 1 else _MOST_INDICES)
        return labels._replace(counts=np.maximum(labels.counts, counts.astype(np.int64)))


@dataclasses.dataclass
class Network:
    """Hidden layers on ``(row − centre) / scale``, and then a linear one.

    Under a `horizon` a row ends with the time. Values change fastest near the end, so the layers
    also see the logarithm of the time that is left.

    Attributes:
        smooth: the units are squareplus rather than ReLU. Differences between nearby rows are
            then more accurate.
        bounded: they are sigmoids instead, so that a row far from all others does no harm.
        optimisers: the state of `descend`, by layer.
        ranges: the lowest and highest of each column that it sees, if it must not extrapolate.
    """

    sizes: Ints
    parameters: NDArray
    centre: Floats
    scale: Floats
    horizon: int | None
    smooth: bool = False
    encoding: Encoding | None = None
    ranges: Floats | None = None
    bounded: bool = False
    optimisers: list[Any] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        self.encoding = self.encoding and Encoding(*self.encoding)  # it is saved as a list
        self.optimisers = [
            Soap(**optimiser) if type(optimiser) is dict else optimiser
            for optimiser in self.optimisers
        ]

    @classmethod
    def new(
        cls,
        shape: tuple[int, int, int],
        horizon: int | None,
        rng: np.random.Generator,
        smooth: bool = False,
        encoding: Encoding | None = None,
        bounded: bool = False,
    ) -> Self:
        """`shape` is the width of a state, of a layer and of the result, which starts as 0."""
        numbers, width, outputs = shape[0] + 2 * bool(horizon), *shape[1:]
        numbers += (
            int(np.isfinite(encoding.origins).sum() - encoding.labelled.sum()) if encoding else 0
        )
        inputs = numbers + (int(encoding.counts.sum()) if encoding else 0)
        sizes = np.array([inputs, width, width, outputs], np.int64)
        parameters = np.zeros((sizes[:-1] + 1) @ sizes[1:], np.float32)
        network = cls(
            sizes, parameters, np.zeros(numbers), np.ones(numbers), horizon, smooth, encoding
        )
        network.bounded, fan_ins = bounded, (max(numbers, 1), width * (4 if smooth else 1))
        for layer, fan_in in zip(network.layers, np.multiply(fan_ins, 1 + bounded), strict=False):
            layer[:-1] = rng.normal(0, np.sqrt(2 / fan_in), layer[:-1].shape)
            layer[-1] = rng.normal(0, 1 if smooth else 0.5, layer.shape[1])
        network.layers[0][numbers:-1] *= 0.1
        return network

    @property
    def layers(self) -> list[NDArray]:
        """Views of `parameters`. The last row of each is its bias."""
        return self._as_layers(self.parameters)

    def _as_layers(self, flat: NDArray) -> list[NDArray]:
        layers, at = [], 0
        for fan_in, fan_out in itertools.pairwise(self.sizes.tolist()):
            layers.append(flat[at : at + (fan_in + 1) * fan_out].reshape(-1, fan_out))
            at += layers[-1].size
        return layers

    def _extended(self, rows: NDArray) -> NDArray:
        parts = [rows := rows if self.ranges is None else rows.clip(*self.ranges)]
        if encoding := self.encoding:
            logged = np.flatnonzero(np.isfinite(encoding.origins))
            parts = (
                [np.delete(rows, np.flatnonzero(encoding.labelled), axis=1)]
                if encoding.labelled.any()
                else parts
            )
            parts.append(
                np.log(np.maximum(np.abs(rows[:, logged] - encoding.origins[logged]), 1e-300))
            )
        if self.horizon:
            parts.append(np.log(np.maximum(self.horizon - rows[:, -1:], 1)))
        return np.hstack(parts) if parts[1:] else rows

    def _inputs(self, rows: NDArray, precision: Any = np.float32) -> NDArray:
        out, numbers = np.zeros((len(rows), self.sizes[0]), precision), len(self.centre)
        scaled = (self._extended(rows) - self.centre) / self.scale
        out[:, :numbers] = scaled.clip(-_FARTHEST, _FARTHEST, out=scaled)
        if encoding := self.encoding:
            for k in np.flatnonzero(encoding.counts):
                places = (rows[:, k] - encoding.firsts[k]).clip(0, encoding.counts[k] - 1).astype(
                    int
                ) + numbers
                out[np.arange(len(rows)), places], numbers = 1, numbers + encoding.counts[k]
        return out

    def features(self, rows: NDArray, precision: Any = np.float32) -> NDArray:
        """What the last layer sees."""
        activations = self._inputs(rows, precision)
        for layer in self.layers[:-1]:
            activations = activations @ layer[:-1]
            activations += layer[-1]
            if self.smooth:
                root = np.square(activations)
                root += 1
                activations += np.sqrt(root, out=root)
            elif self.bounded:
                activations /= np.sqrt(np.square(activations) + 1)
            else:
                np.maximum(activations, 0, out=activations)
        return activations

    def __call__(self, rows: NDArray, precision: Any = np.float32) -> Floats:
        if self.smooth and precision is np.float32:  # in training, where NumPy takes twice as long
            return self._compiled(rows)
        last, out = self.layers[-1], np.empty((len(rows), self.sizes[-1]))
        for k in range(0, len(rows), _IN_CACHE):
            out[k : k + _IN_CACHE] = self.features(rows[k : k + _IN_CACHE], precision) @ last[:-1]
        return np.asarray(out + last[-1])

    def _compiled(self, rows: NDArray) -> Floats:
        return forward(self.parameters, self.sizes, self._inputs(rows), SQUAREPLUS).astype(float)

    def train(
        self, examples: TrainingSet, schedule: TrainingSchedule, rng: np.random.Generator
    ) -> None:
        """Go on from the present parameters. The inputs are rows, not yet scaled."""
        self.rescale(examples.inputs)
        batches = rng.integers(len(examples.inputs), size=(schedule.steps, _BATCH))
        train(self.parameters, self.sizes, self._scaled(examples), batches, schedule.rate)

    def descend(self, examples: TrainingSet, rate: float, rng: np.random.Generator) -> None:
        """A few passes over the examples, by an optimiser that goes on from the last call."""
        scaled, layers, count = self._scaled(examples), self.layers, len(examples.inputs)
        self.optimisers = self.optimisers or list(map(Soap.of, layers))
        passes, batches = _PASSES, max(count // _DESCENT_BATCH, 1)
        if self.smooth:
            passes, batches = _MODEL_PASSES, int(np.clip(batches, 2, _MODEL_BATCHES))
        group_size = examples.heads[-1] if examples.loss == GROUPED_ERROR else 1
        groups = np.arange(count).reshape(-1, group_size)
        for _ in range(passes):
            for batch in map(
                np.ravel, np.array_split(groups[rng.permutation(len(groups))], batches)
            ):
                gradients = self._as_layers(gradient_of(self.parameters, self.sizes, scaled, batch))
                for optimiser, layer, gradient in zip(
                    self.optimisers, layers, gradients, strict=True
                ):
                    optimiser.step(layer, gradient, rate)

    def _scaled(self, examples: TrainingSet) -> TrainingSet:
        targets, weights = (np.ascontiguousarray(table, np.float32) for table in examples[1:3])
        units = SQUAREPLUS if self.smooth else SIGMOID if self.bounded else RELU
        inputs = self._inputs(examples.inputs)
        return examples._replace(inputs=inputs, targets=targets, weights=weights, units=units)

    def drifted_scaling(self, rows: NDArray, weight: float) -> tuple[Floats, Floats]:
        """The centre and the scale, moved a share of the way towards those of these rows."""
        rows = self._extended(rows)
        centre = self.centre + weight * (rows.mean(axis=0) - self.centre)
        squares = np.square(rows - centre)
        variance = (1 - weight) * self.scale**2 + weight * squares.mean(axis=0)
        scale = np.sqrt(np.maximum(variance, squares.max(axis=0) / _WIDEST_INPUT**2))
        # A whole number that seldom changes, such as a pixel, would otherwise be magnified.
        scale = np.maximum(scale, 0.5 * (rows == rows.round()).all(axis=0))
        return centre, np.where(scale > 1e-6 * np.abs(centre), scale, np.maximum(np.abs(centre), 1))

    def set_scaling(self, centre: Floats, scale: Floats, same_function: bool) -> None:
        if same_function:
            first = self.layers[0]
            weights = first[: len(centre)]
            first[-1] += ((centre - self.centre) / self.scale) @ weights
            weights *= (scale / self.scale)[:, None]
        self.centre, self.scale = centre, scale

    def without_optimisers(self) -> Self:
        """A copy that is not to be trained."""
        return dataclasses.replace(self, parameters=self.parameters.copy(), optimisers=[])

    def move_towards(self, other: "Network", weight: float) -> None:
        """A step of a moving average of the other's parameters."""
        self.set_scaling(other.centre, other.scale, True)
        self.parameters += weight * (other.parameters - self.parameters)
        self.ranges = other.ranges

    def confine(self, rows: NDArray) -> None:
        """Beyond nearly all of these rows, give what it gives at their edge."""
        low, high = np.quantile(rows, [0.001, 0.999], axis=0)
        # A rare category or a late time is no outlier.
        free = (np.ptp(rows, axis=0) <= 4) & (rows % 1 == 0).all(axis=0)
        free[-1] |= bool(self.horizon)
        if self.encoding:
            free[np.flatnonzero(self.encoding.counts)] = True
        if self.ranges is not None:  # they widen at once, and narrow slowly
            old = np.where(np.isfinite(self.ranges), self.ranges, [low, high])
            narrowed = old + _NARROWING * ([low, high] - old)
            low, high = np.minimum(low, narrowed[0]), np.maximum(high, narrowed[1])
        self.ranges = np.where(free, [[-np.inf], [np.inf]], [low, high])

    def rescale(self, rows: NDArray) -> None:
        """Only where the rows have moved far, since each change must be learnt again."""
        rows = self._extended(rows)
        centre, scale = rows.mean(axis=0), rows.std(axis=0)
        scale = np.where(scale > 1e-12 * np.abs(centre), scale, np.maximum(np.abs(centre), 1))
        moved = np.abs(centre - self.centre) > scale / 2
        moved |= np.abs(np.log(scale / self.scale)) > 0.4
        self.centre = np.where(moved, centre, self.centre)
        self.scale = np.where(moved, scale, self.scale)
