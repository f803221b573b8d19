"""Writes the module: its account of itself, `policy`, the code that this calls, and the data."""

import ast
import base64
import dataclasses
import inspect
import io
import os
import sys
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

import edp_gym
from edp_gym import storage
from edp_gym.aliases import NDArray
from edp_gym.bellman.criteria.choosing import horizon_of
from edp_gym.errors import ModelError, shown
from edp_gym.learning.constraints.priority_policy import back_up
from edp_gym.learning.exporting import choosers, points
from edp_gym.learning.fitting.actor import Actor
from edp_gym.learning.fitting.network import Encoding, Network
from edp_gym.learning.fitting.policy import PolicyNetwork
from edp_gym.learning.fitting.stochastic_policy import StochasticPolicy
from edp_gym.learning.policy_table import lines_of, write_lines, write_policy
from edp_gym.models.coupled import knapsack
from edp_gym.models.coupled.model import Parts, require_reached
from edp_gym.models.newsvendor import OrderRule
from edp_gym.models.spaces import linear_constraints, numbering, projection
from edp_gym.models.spaces.variables import variables_of

# Copies our own functions and classes into a module's text, with the objects made from them. So an
# exported network runs the very code that `predict` does.


class _Untyped(ast.NodeTransformer):
    def visit_arg(self, node: ast.arg) -> ast.arg:
        return ast.arg(node.arg)

    def visit_FunctionDef(self, node: ast.FunctionDef) -> ast.AST:
        node.returns = None
        return self.generic_visit(node)

    def visit_AnnAssign(self, node: ast.AnnAssign) -> ast.AST | None:
        return node.value and ast.Assign([node.target], node.value, lineno=0)


def definition(source: Any, methods: Sequence[str] = ()) -> str:
    """A function or class, after the numbers that it reads. A class becomes a plain namespace.

    Args:
        methods: those to keep, if not all.
    """
    source = inspect.unwrap(source)  # a kernel is copied as its Python
    [node] = _Untyped().visit(ast.parse(inspect.getsource(source))).body
    node.decorator_list = []
    if isinstance(node, ast.ClassDef):
        node.bases = [ast.Name("SimpleNamespace")]
        summary = ast.Expr(ast.Constant(source.__doc__.partition("\n")[0]))
        functions = [part for part in node.body if isinstance(part, ast.FunctionDef)]
        node.body = [
            summary,
            *(function for function in functions if not methods or function.name in methods),
        ]
    scope = vars(sys.modules[source.__module__])
    names = sorted({part.id for part in ast.walk(node) if isinstance(part, ast.Name)})
    numbers = [
        f"{name} = {scope[name]!r}" for name in names if type(scope.get(name)) in (int, float)
    ]
    return "\n".join([*numbers, ast.unparse(node)])


class Literals:
    """Writes objects as expressions. Their arrays go into one archive, which `arrays` unpacks."""

    def __init__(self) -> None:
        self._arrays: list[NDArray] = []
        self.classes: dict[type, None] = {}

    def __call__(self, value: Any) -> str:
        if isinstance(value, np.ndarray):
            self._arrays.append(value)
            return f"_ARRAYS['arr_{len(self._arrays) - 1}']"
        if dataclasses.is_dataclass(value) or hasattr(value, "_fields"):
            self.classes[type(value)] = None
            fields = value._asdict() if isinstance(value, tuple) else vars(value)  # type: ignore[attr-defined]
            return (
                f"{type(value).__name__}({', '.join(f'{k}={self(v)}' for k, v in fields.items())})"
            )
        if isinstance(value, list | tuple):
            return f"[{', '.join(map(self, value))}]"
        return repr(value.item() if isinstance(value, np.generic) else value)

    def arrays(self) -> str:
        np.savez_compressed(archive := io.BytesIO(), *self._arrays)
        text = base64.encodebytes(archive.getvalue()).decode()
        return f'_ARRAYS = np.load(io.BytesIO(base64.b64decode("""\n{text}""")))'


_MARK = "# A policy that edp-gym exported"
_IMPORTS = "base64", "collections", "functools", "heapq", "io", "itertools", "warnings"
# What acting takes, of the classes that learn too.
_METHODS: dict[type, tuple[str, ...]] = {
    Network: ("layers", "_as_layers", "_extended", "_inputs", "features", "__call__"),
    Encoding: ("__call__",),
    PolicyNetwork: ("is_masked", "__call__"),
    Actor: ("_fractions", "actions", "nothing", "_floor", "_acts", "__call__"),
    StochasticPolicy: ("chosen", "__call__"),
    OrderRule: ("__call__", "max_order"),
    Parts: ("indices", "room", "used"),
}
_FUNCTIONS = (
    points.row_of,
    choosers._spread,
    choosers._within,
    numbering.nearest_row,
    projection.rounded,
    projection.pulled_back,
)
_FOR_CONSTRAINTS = tuple(
    getattr(linear_constraints, name)
    for name in (
        *("packed", "violation", "keeps", "onto_constraints"),
        *("_project_each", "project", "_move", "_settle", "search"),
    )
)
_FOR_PARTS = require_reached, back_up, knapsack.allocated, knapsack.fits, knapsack.raise_greedily
_ARGUMENTS = {
    "feasible": "the Problem's own function of (state, action), or None if it has none.",
    "action_bounds": "the Problem's own function of the state, or None if it has none.",
    "action_constraints": "the Problem's own function of the state.",
    "action_masks": "whether the env allows each action in this state, in the env's own order.",
    "enums": "a list of the Problem's Enum classes, whose members its functions are given.",
}
_POLICY = """def policy({signature}):
    \"""The action in this state.\"""{check}
    row, classes = row_of(_STATES, state), {{kind.__name__: kind for kind in {enums}}}
    limits = Feasibility(
        state=_STATES.value(iter(row), classes), actions=_ACTIONS, enums=classes,
        {given},
    )
    return _RESULT.value(iter(_CHOOSE(limits, row, {time})))"""
_STRATEGIES = """def strategy({signature}):
    \"""The first player's (action, probability) pairs in this state.\"""{check}
    played = _CHOOSE(0, row_of(_STATES, state), {time})
    return [(_RESULT.value(iter(move)), share) for move, share in played]


def opponent_strategy({signature}):
    \"""The same for the opponent. A player who waits for its turn has none.\"""{check}
    played = _CHOOSE(1, row_of(_STATES, state), {time})
    return [(_ACTIONS.value(iter(move)), share) for move, share in played]


def policy({signature}, rng=None):
    \"""An action drawn from the first player's strategy or, if it waits, from the opponent's.\"""
    actions, shares = zip(*strategy({signature}) or opponent_strategy({signature}))
    return actions[np.random.default_rng(rng).choice(len(actions), p=shares)]"""
_TIME_CHECK = """
    if t not in range({horizon}):
        raise ValueError(f"t must be from 0 to {last}, not {{t!r}}.")"""


def export(agent: Any, path: storage.PathLike) -> None:
    """Write a module or a table, as the name's suffix says."""
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"export needs a file's name, ending in .py or .csv, not {shown(path)}.")
    if Path(path).suffix.lower() == ".py":
        _write_module(Path(path), agent, *agent._chooser())
    elif Path(path).suffix.lower() == ".csv":
        is_game = hasattr(agent, "opponent_policy")
        write_lines(path, lines_of(agent.tabulate_policy())) if is_game else write_policy(
            agent, path
        )
    else:
        raise ModelError(f"Name a module .py, or a table .csv, and not {Path(path).name!r}.")


def _write_module(path: Path, agent: Any, chooser: Any, needs: list[str]) -> None:
    """`needs` are those of `_ARGUMENTS` that the policy cannot do without."""
    if path.is_file() and path.stat().st_size and not path.read_bytes().startswith(_MARK.encode()):
        raise ModelError(f"{path} exists and is not an exported policy. Give another name.")
    literal, horizon = Literals(), horizon_of(agent)
    states, actions, result = _layouts(agent, isinstance(chooser, choosers.GridPolicy))
    if is_game := isinstance(chooser, choosers.Strategies):
        actions = points.layout_of(agent.opponent_actions.space, "action")
    asks = {"feasible", "action_bounds", "action_constraints"}.intersection(needs)
    needs = needs + ["enums"] * bool(
        asks and any(scalar.enum for scalar in states.scalars() + actions.scalars())
    )
    data = zip(
        ("_STATES", "_ACTIONS", "_RESULT", "_CHOOSE"),
        (states, actions, result, chooser),
        strict=True,
    )
    objects = "\n".join(f"{name} = {literal(value)}" for name, value in data)
    signature = ", ".join(["state", *["t"] * bool(horizon), *["*"] * bool(needs), *needs])
    entry = (_STRATEGIES if is_game else _POLICY).format(
        signature=signature,
        check=_TIME_CHECK.format(horizon=horizon, last=horizon - 1) if horizon else "",
        enums="enums" if "enums" in needs else "()",
        given=", ".join(
            f"{name}={name if name in needs else None}" for name in list(_ARGUMENTS)[:4]
        ),
        time="int(t)" if horizon else 0,
    )
    account = _account(agent, signature, states, result if is_game else actions, needs)
    parts = [
        f'{_MARK}, at version {edp_gym.__version__}.\n"""{account}"""',
        "\n".join(
            [
                *(f"import {name}" for name in _IMPORTS),
                "from types import SimpleNamespace",
                "",
                "import numpy as np",
                "from numpy import inf",
            ]
        ),
        entry,
        *map(definition, _FUNCTIONS + _FOR_CONSTRAINTS * ("action_constraints" in needs)),
        *(
            ["ModelError = ValueError", *map(definition, _FOR_PARTS)]
            if Parts in literal.classes
            else ()
        ),
        *(
            definition(kind, _METHODS.get(kind, ()))
            for kind in (choosers.Feasibility, *literal.classes)
        ),
        f"{literal.arrays()}\n{objects}\n",
    ]
    storage.write_atomically(path, "\n\n\n".join(parts))


def _layouts(agent: Any, on_grid: bool) -> tuple[Any, Any, Any]:
    """Of a state, of an action as a `Problem`'s functions get it, and as `predict` gives it."""
    labels = [getattr(getattr(agent, name, None), "labels", None) for name in ("states", "actions")]
    space, variables = agent.action_space, variables_of(agent.action_space)
    states = points.layout_of(
        agent.observation_space, "state", labels[0], bool(variables) and not on_grid
    )
    actions = points.layout_of(space, "action", labels[1])
    flat = variables and variables.is_plain and isinstance(actions, points.Group)
    return states, actions, points.as_array(space, "action") if flat else actions


def _account(agent: Any, signature: str, states: Any, actions: Any, needs: list[str]) -> str:
    def names(layout: Any) -> str:
        return textwrap.shorten(", ".join(scalar.name for scalar in layout.scalars()), 400)

    criterion = "".join(f", {name}={value}" for name, value in agent.criterion_keywords.items())
    lines = [
        f"state: {names(states)}. Give a value, a tuple, an array or a dict, with labels as text.",
        *["t: the steps taken so far, from 0."] * bool(horizon_of(agent)),
        *(f"{name}: {_ARGUMENTS[name]} The policy needs it, so pass it by name." for name in needs),
        f"It returns: {names(actions)}.",
        *["The action is drawn at random: strategy and opponent_strategy give the probabilities."]
        * hasattr(agent, "opponent_policy"),
    ]
    text = "\n".join(
        textwrap.fill(line, 96, initial_indent=" " * 4, subsequent_indent=" " * 8) for line in lines
    )
    title = f"The policy of a {type(agent).__name__}, for gamma={agent.gamma}{criterion}."
    return f"{title} It needs only NumPy.\n\npolicy({signature})\n{text}\n".replace(
        "\\", "\\\\"
    ).replace('"', '\\"')
