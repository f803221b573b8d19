"""Our backpropagation and Adam against PyTorch's, on FittedEVI's networks, start-up included."""

import functools
import itertools
import subprocess
import sys

import numpy as np

from timing import race, seconds, show, verdict

STEPS, BATCH, RATE = 1000, 128, 3e-3
SHAPES = [(2, 96, 96, 1), (10, 96, 96, 21), (50, 96, 96, 400), (10, 512, 512, 21)]
# FittedEVI trains two networks in each of 50 iterations.
ROUNDS = 100


def data(sizes):
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(8192, sizes[0])).astype(np.float32)
    targets = np.abs(inputs @ rng.normal(size=(sizes[0], sizes[-1]))) / np.sqrt(sizes[0])
    return inputs, targets.astype(np.float32), rng.integers(8192, size=(STEPS, BATCH))


def ours(sizes):
    from edp_gym.learning.fitting.backpropagation import SQUARED_ERROR, TrainingSet, train
    from edp_gym.learning.fitting.network import Network
    from edp_gym.runtime.threads import one_blas_thread

    inputs, targets, batches = data(sizes)
    network = Network.new((sizes[0], sizes[1], sizes[-1]), None, np.random.default_rng(0))
    examples = TrainingSet(inputs, targets, np.ones_like(targets), SQUARED_ERROR)
    with one_blas_thread():
        train(network.parameters, network.sizes, examples, batches, RATE)
    return float(np.mean((network(inputs) - targets) ** 2))


def theirs(sizes, fused=True):
    """On one thread, as ours: the two networks of an iteration are trained side by side."""
    import torch

    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    torch.manual_seed(0)
    inputs, targets, batches = map(torch.from_numpy, data(sizes))
    layers = [torch.nn.Linear(a, b) for a, b in itertools.pairwise(sizes)]
    network = torch.nn.Sequential(layers[0], torch.nn.ReLU(), layers[1], torch.nn.ReLU(), layers[2])
    adam = torch.optim.Adam(network.parameters(), betas=(0.9, 0.99), fused=fused)
    for step, batch in enumerate(batches):
        adam.param_groups[0]["lr"] = RATE * min((step + 1) / 20, 1 - step / STEPS)
        adam.zero_grad()
        torch.nn.functional.mse_loss(network(inputs[batch]), targets[batch]).backward()
        adam.step()
    with torch.no_grad():
        return float(torch.nn.functional.mse_loss(network(inputs), targets))


def process(side):
    """A new process that trains once."""
    return seconds(lambda: subprocess.run([sys.executable, __file__, side], check=True))


def main():
    starts = {"ours, nothing compiled": process("ours"), "ours": process("ours")}
    starts["PyTorch"] = min(process("theirs"), process("theirs"))
    print("A new process, to its first trained network")
    show(starts)
    for sizes in SHAPES:
        runs = {"ours": functools.partial(ours, sizes)}
        runs |= {f"fused={f}": functools.partial(theirs, sizes, f) for f in (True, False)}
        print(f"{sizes}: squared errors of {ours(sizes):.2g} and PyTorch's {theirs(sizes):.2g}")
        times = race(runs, repeats=3)
        own, best = times.pop("ours"), min(times.values())
        show({"ours": own, "PyTorch": best})
        verdict("PyTorch's time over ours", best / own, at_least=1.5)
        whole = (starts["PyTorch"] + ROUNDS * best) / (
            starts["ours, nothing compiled"] + ROUNDS * own
        )
        verdict(f"The same for {ROUNDS} rounds, with start-up and compiling", whole, at_least=1.5)


if __name__ == "__main__":
    globals()[sys.argv[1]](SHAPES[0]) if sys.argv[1:] else main()
