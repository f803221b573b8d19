"""One self-contained page on a solved problem, for someone who has not seen its code."""

import base64
import contextlib
import math
from collections.abc import Iterator
from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from edp_gym import deadline, storage
from edp_gym.adapters.from_env.wrappers import declared_time_limit
from edp_gym.adapters.kinds import is_game
from edp_gym.adapters.metric_means import NoExactMeansError
from edp_gym.adapters.policies import policy_table
from edp_gym.adapters.task import FEW_STATES, Task
from edp_gym.aliases import Floats
from edp_gym.bellman.criteria.criterion import Criterion
from edp_gym.errors import ModelError
from edp_gym.evaluation.certificates.certificate import between
from edp_gym.evaluation.estimates import estimate_of
from edp_gym.evaluation.exact_evaluator import ExactEvaluator
from edp_gym.evaluation.monte_carlo import evaluation_stream
from edp_gym.evaluation.sample_paths import sample_paths
from edp_gym.files.writing import render
from edp_gym.learning.agent import Agent
from edp_gym.models import spaces

if TYPE_CHECKING:
    import pandas

_ACROSS, _MOST_LABELS = 3, 8


def plot_paths(
    paths: "pandas.DataFrame", names: list[str], outcomes: Floats, outcome: str
) -> Figure:
    """A panel for each of these columns of `simulate`'s table, and one for the `outcomes`."""
    down = -(-(len(names) + 1) // _ACROSS)
    figure = Figure(figsize=(4.2 * _ACROSS, 2.9 * down), layout="constrained")
    *fans, last = (figure.add_subplot(down, _ACROSS, k + 1) for k in range(len(names) + 1))
    for ax, name in zip(fans, names, strict=True):
        (_fan if paths[name].dtype.kind in "iufb" else _shares)(ax, paths, name)
        ax.set(title=_plain(name), xlabel="t")
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    # Totals that differ only by rounding get one bar, in the middle of a range that can be cut up.
    spare = 0 if np.ptp(outcomes) > 1e-9 * np.abs(outcomes).max() else abs(outcomes[0]) / 10 or 1
    ends = outcomes.min() - spare, outcomes.max() + spare
    last.hist(outcomes, 31, range=ends, color="C0", alpha=0.6)
    for level, value in zip(
        ("5%", "median", "95%"), np.quantile(outcomes, [0.05, 0.5, 0.95]), strict=True
    ):
        last.axvline(
            value,
            color="k",
            ls="-" if level == "median" else ":",
            lw=1,
            label=f"{level}: {value:.4g}",
        )
    last.set(title=outcome, ylabel="paths")
    last.legend(fontsize="small")
    return figure


def _fan(ax: Any, paths: "pandas.DataFrame", name: str) -> None:
    column = paths[name].astype(float)
    levels = column.groupby(paths["t"]).quantile(np.array([0.05, 0.25, 0.5, 0.75, 0.95])).unstack()
    for low, high in (0.05, 0.95), (0.25, 0.75):
        ax.fill_between(levels.index, levels[low], levels[high], color="C0", alpha=0.22, lw=0)
    ax.plot(levels[0.5], color="C0")
    ax.plot(column[paths["path"] == 0].to_numpy(), color="k", lw=0.7, alpha=0.7)


def _shares(ax: Any, paths: "pandas.DataFrame", name: str) -> None:
    labels = paths[name].map(lambda label: _plain(getattr(label, "name", label)))
    labels = labels.where(labels.isin(labels.value_counts().index[:_MOST_LABELS]), "others")
    shares = labels.groupby(paths["t"]).value_counts(normalize=True).unstack(fill_value=0)
    ax.stackplot(shares.index, shares.T, labels=shares.columns, alpha=0.8)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.legend(fontsize="small", loc="upper right")


def _plain(text: object) -> str:
    return str(text).replace("$", r"\$")


_PATHS, _STEPS, _MOST_METRICS, _FEW_PAIRS = 200, 60, 8, 200


def write_page(
    path: Path,
    title: str,
    task: Task,
    agent: Agent,
    criterion: Criterion,
    notes: list[str],
    most_samples: float = math.inf,
    seconds: float = math.inf,
) -> None:
    """A part that cannot be made says why, and the rest is still written.

    Simulating for the page takes no more than `most_samples` and `seconds`.
    """
    parts: dict[str, Any] = {"faults": {}, "metrics": []}

    @contextlib.contextmanager
    def part(name: str) -> Iterator[None]:
        try:
            yield
        except ModelError as error:
            parts["faults"][name] = str(error)
        except deadline.OutOfTimeError:
            parts["faults"][name] = "There was no time for this within max_seconds."

    with part("policy"):
        parts["picture"] = _encoded(agent.plot())
    with part("paths"):
        limit = None if is_game(task.given) else declared_time_limit(task.env)
        episodic = criterion.needs_termination and (limit or 200)
        steps, rng = criterion.horizon or episodic or _STEPS, evaluation_stream(agent.seed)
        count = int(np.clip((5e5 if task.problem else 2e4) / steps, 20, _PATHS))
        with deadline.within(seconds, cuts=True):
            paths = _paths_within(task, agent, steps, count, most_samples, rng)
        count, steps = paths["path"].nunique(), int(min(steps, most_samples))
        names, width = list(paths.columns), spaces.width(agent.observation_space)
        metrics = names[names.index("terminated") + 1 + ("final_reward" in names) :][:_MOST_METRICS]
        metrics = [
            name for name in metrics if task.problem or name != "prob"
        ]  # toy text's, of no use
        drawn = [
            *names[2 : 2 + width][:3],
            *names[2 + width : names.index("reward")][:2],
            "reward",
            *metrics[:2],
        ]
        totals = (
            (paths["reward"] + paths.get("final_reward", 0)).groupby(paths["path"]).sum().to_numpy()
        )
        figure = plot_paths(paths, drawn, totals, f"total reward of up to {steps:,} steps")
        parts |= {"paths": _encoded(figure), "count": count, "ends": paths["terminated"].any()}
        with part("metrics"), deadline.within(seconds, cuts=True):
            names, spare = (
                [name.removeprefix("figure.") for name in metrics],
                most_samples - len(paths),
            )
            if _can_afford_metrics(task, agent, spare):
                parts["metrics"] = list(_metrics(task, agent, criterion, names, rng))
            else:
                parts |= {"metrics": list(_means(paths, metrics)), "per_step": True}
    parts["summed"] = _how_summed(task, criterion)
    text = resources.files(__package__).joinpath("policy.html").read_text("utf-8")
    page = jinja2.Template(text, autoescape=True, trim_blocks=True).render(
        parts, title=title, criterion=criterion, rows=agent.certificate.rows(), notes=notes
    )
    storage.write_atomically(path, page)


def _how_summed(task: Task, criterion: Criterion) -> str:
    if not criterion.has_gain:
        return "added up as the reward is"
    if task.problem and task.problem.duration:
        return f"its long-run amount per unit of {task.problem.duration}"
    return "its long-run mean per step"


def _paths_within(
    task: Task, agent: Agent, steps: int, count: int, most: float, rng: np.random.Generator
) -> "pandas.DataFrame":
    """Episodes may end long before `steps`, so the first tells how many more there is room for."""
    import pandas

    if steps * count <= most:
        return sample_paths(task, agent, steps, count, None, rng)
    paths: list[pandas.DataFrame] = []
    while len(paths) < count and (not paths or most >= len(paths[0])):
        paths.append(sample_paths(task, agent, int(max(min(steps, most), 1)), 1, None, rng))
        paths[-1]["path"], most = len(paths) - 1, most - len(paths[-1])
    return pandas.concat(paths, ignore_index=True)


def _can_afford_metrics(task: Task, agent: Agent, spare: float) -> bool:
    """Each metric takes an evaluation of its own, which on an env is as long as the policy's."""
    if is_game(task.given) or task.coupled:
        return False
    if agent.access == "tables":
        return bool(task.problem or task.native_model or agent.model.n_pairs <= _FEW_PAIRS)  # type: ignore[attr-defined]
    return bool(task.problem or task.native_model) and spare == math.inf


def _means(paths: "pandas.DataFrame", names: list[str]) -> Iterator[tuple[str, str, str]]:
    for name in names:
        how = f"over {len(paths):,} simulated steps"
        yield name.removeprefix("figure."), f"{paths[name].fillna(0).mean():.4g}", how


def _encoded(figure: Any) -> str:
    return base64.b64encode(render(figure)).decode()


def _metrics(
    task: Task, agent: Agent, criterion: Criterion, names: list[str], rng: np.random.Generator
) -> Iterator[tuple[str, str, str]]:
    """Each one's name, its value from the start, and how sure that is."""
    exact = ExactEvaluator.if_affordable(task, criterion, FEW_STATES) if names else None
    table = policy_table(task, exact.model, agent, criterion) if exact else np.zeros(0, int)
    for name in names:
        with contextlib.suppress(NoExactMeansError):
            if exact:
                solution = (evaluator := exact.of(name)).scores(table)
                sampled = exact.model.start_observed or exact.model.start_draws
                value = evaluator.from_start(solution)
                yield (
                    name,
                    f"{value:.6g}" if abs(value) > solution.error else "0",
                    between(evaluator.bounds(solution)) if sampled else "exact",
                )
                continue
        mean = estimate_of(task, criterion, agent, name, 0.05, rng, effort=0.25)
        yield name, f"{mean:.4g}", f"simulated: {between(mean.interval)}, with 95% confidence"
