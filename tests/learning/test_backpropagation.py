"""Our gradients and Adam steps, against PyTorch's."""

import numpy as np
import pytest
import torch

from edp_gym.learning.fitting.backpropagation import (
    ADVANTAGES,
    CLIPPED_SURROGATE,
    CROSS_ENTROPY,
    SIGMOID,
    SQUARED_ERROR,
    TrainingSet,
    gradient_of,
    train,
)
from edp_gym.learning.fitting.network import Soap

SIZES = np.array([5, 16, 12, 4])


def case(loss):
    rng = np.random.default_rng(loss)
    parameters = rng.normal(0, 0.4, (SIZES[:-1] + 1) @ SIZES[1:])
    weights = rng.random((64, 4))
    if loss == ADVANTAGES:
        weights = weights >= np.minimum(weights.max(axis=1, keepdims=True), 0.3)
    arrays = parameters, rng.normal(size=(64, 5)), rng.random((64, 4)), weights
    parameters, *tables = (array.astype(np.float32) for array in arrays)
    return parameters, TrainingSet(*tables, loss), rng.integers(64, size=(60, 32))


def torch_loss(parameters, examples, batch):
    outputs, targets, weights = (torch.tensor(table[batch]) for table in examples[:3])
    for depth, layer in enumerate(parameters.split(((SIZES[:-1] + 1) * SIZES[1:]).tolist())):
        layer = layer.reshape(-1, SIZES[depth + 1])
        outputs = (outputs.relu() if depth else outputs) @ layer[:-1] + layer[-1]
    if examples.loss == SQUARED_ERROR:
        return (weights * (outputs - targets) ** 2).sum() / 2
    if examples.loss == CROSS_ENTROPY:
        return torch.nn.functional.binary_cross_entropy_with_logits(
            outputs, targets, weights, reduction="sum"
        )
    best = outputs.masked_fill(weights == 0, -torch.inf).amax(dim=1, keepdim=True)
    weights = (weights / (1 + (best - outputs).relu()) ** 2).detach()
    errors = outputs + targets
    errors = errors - (weights * errors).sum(1, keepdim=True) / weights.sum(1, keepdim=True)
    return (weights * (errors**2 + 9).sqrt()).sum()


@pytest.mark.parametrize("loss", [SQUARED_ERROR, CROSS_ENTROPY, ADVANTAGES])
def test_gradients_and_adam_steps_are_torchs(loss):
    parameters, examples, batches = case(loss)
    theirs = torch.tensor(parameters, requires_grad=True)
    [expected] = torch.autograd.grad(torch_loss(theirs, examples, batches[0]), theirs)
    found = gradient_of(parameters, SIZES, examples, batches[0])
    assert found == pytest.approx(expected.numpy(), abs=1e-5 * float(np.abs(found).max()))

    adam, before = torch.optim.Adam([theirs], betas=(0.9, 0.99), eps=1e-7), parameters.copy()
    for step, batch in enumerate(batches):
        adam.param_groups[0]["lr"] = 0.003 * min((step + 1) / 20, 1 - step / len(batches))
        adam.zero_grad()
        torch_loss(theirs, examples, batch).backward()
        adam.step()
    train(parameters, SIZES, examples, batches, 0.003)
    moved = np.linalg.norm(parameters - before)
    assert np.linalg.norm(parameters - theirs.detach().numpy()) < 0.01 * moved


def test_the_clipped_surrogates_gradient_is_torchs():
    """Two softmaxes, of 2 and 3 logits with one masked, and one normal distribution."""
    rng, sizes, count = np.random.default_rng(0), np.array([5, 8, 8, 7]), 200
    parameters = rng.normal(0, 0.4, (sizes[:-1] + 1) @ sizes[1:]).astype(np.float32)
    inputs, draws = rng.normal(size=(count, 5)).astype(np.float32), rng.normal(size=count)
    picks, advantages = rng.integers(2, size=(2, count)), torch.tensor(rng.normal(size=count))

    theirs, outputs = torch.tensor(parameters, requires_grad=True), torch.tensor(inputs)
    for depth, layer in enumerate(theirs.split(((sizes[:-1] + 1) * sizes[1:]).tolist())):
        layer = layer.reshape(-1, sizes[depth + 1])
        outputs = (outputs / (outputs**2 + 1).sqrt() if depth else outputs) @ layer[:-1] + layer[-1]
    heads = [torch.distributions.Categorical(logits=outputs[:, k : k + 2]) for k in (0, 2)]
    normal = torch.distributions.Normal(outputs[:, 5], outputs[:, 6].exp())
    now = normal.log_prob(torch.tensor(draws)) + np.log(2 * np.pi) / 2
    now = now + sum(
        head.log_prob(torch.tensor(own)) for head, own in zip(heads, picks, strict=True)
    )
    before = now.detach() + torch.tensor(rng.uniform(-0.5, 0.5, count))
    ratios = (now - before).exp()
    surrogate = torch.minimum(ratios * advantages, ratios.clamp(0.8, 1.2) * advantages)
    entropy = normal.entropy() + sum(head.entropy() for head in heads)
    typical = (heads[1].probs * outputs[:, 2:4]).sum(1).detach()
    penalties = (outputs[:, 4] - typical + 2).relu() ** 2 / 4
    penalties = penalties + (outputs[:, 5:] - outputs[:, 5:].clamp(-0.3, 0.3)).square().sum(1)
    [expected] = torch.autograd.grad((0.05 * penalties - surrogate - 0.1 * entropy).sum(), theirs)

    drawn = np.column_stack([np.eye(2)[picks[0]], np.eye(3)[picks[1]], draws, 0 * draws])
    notes = np.column_stack([np.ones((count, 4)), 0 * draws, advantages, before, 0.1 + 0 * draws])
    ranges = np.float32([[-0.3, -0.3], [0.3, 0.3]])
    tables = inputs, drawn.astype(np.float32), notes.astype(np.float32)
    examples = TrainingSet(*tables, CLIPPED_SURROGATE, SIGMOID, np.array([0, 2, 5]), ranges)
    found = gradient_of(parameters, sizes, examples, np.arange(count))
    assert found == pytest.approx(expected.numpy(), abs=1e-5 * float(np.abs(found).max()))


def test_soap_solves_least_squares_with_correlated_inputs():
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(500, 1)) + 0.3 * rng.normal(size=(500, 6))
    best, layer = rng.normal(size=(6, 3)), np.zeros((6, 3), np.float32)
    optimiser = Soap.of(layer)
    for step in range(600):
        some = inputs[rng.integers(500, size=64)]
        optimiser.step(layer, np.float32(some.T @ some @ (layer - best)), 0.03 * (1 - step / 600))
    assert layer == pytest.approx(best, abs=0.01)
