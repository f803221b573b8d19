"""Our gradients and Adam steps, against PyTorch's."""

import numpy as np
import pytest
import torch

from edp_gym.fitting.backpropagation import (
    ADVANTAGES,
    CROSS_ENTROPY,
    SQUARED_ERROR,
    TrainingSet,
    gradient_of,
    train,
)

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
