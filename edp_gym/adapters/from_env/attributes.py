"""Walks an env's attributes, a few levels deep."""

import enum
import io
import pickle
import random
import sys
import types
from collections.abc import Iterator
from typing import Any, TypeAlias

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec

from edp_gym.adapters.from_env.wrappers import layers
from edp_gym.aliases import Env

GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_OPAQUE = (type, types.ModuleType, types.FunctionType, types.MethodType, np.ndarray, *GENERATORS)

_TOO_LARGE = bytes(2**14)

Route: TypeAlias = tuple[Any, ...]


def children_of(thing: Any) -> Any:
    if isinstance(thing, dict | list | tuple):
        return thing
    return {} if isinstance(thing, _OPAQUE) or is_pandas(thing) else getattr(thing, "__dict__", {})


def is_pandas(thing: Any) -> bool:
    """Without importing pandas, which an env that holds one of its tables has done."""
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(thing, pandas.DataFrame | pandas.Series | pandas.Index)


def attributes(env: Env) -> Iterator[tuple[Route, Any]]:
    """The attributes of every layer, a few levels deep, each once."""
    level: list[tuple[Route, Any]] = [((k,), layer) for k, layer in enumerate(layers(env))]
    seen = {id(layer) for _, layer in level}
    for depth in range(4):
        parents, level = level, []
        for path, parent in parents:
            children = children_of(parent)
            if depth and isinstance(parent, dict | list | tuple) and len(children) > 16:
                continue
            for key, child in (
                children.items() if hasattr(children, "items") else enumerate(children)
            ):
                if id(child) not in seen:
                    seen.add(id(child))
                    level.append(((*path, key), child))
        yield from level


def is_display(thing: Any) -> bool:
    """Whether this is a window or the like, which rendering leaves behind and no step reads."""
    package = getattr(type(thing), "__module__", "").partition(".")[0]
    return package in ("pygame", "pyglet", "matplotlib", "PIL")


def plain_pickle(thing: Any) -> bytes | None:
    """A pickle that is equal for equal values, or None if the value cannot be pickled."""
    pickler = pickle.Pickler(buffer := io.BytesIO())
    pickler.fast = True  # no memo, whose entries depend on reference counts
    try:
        pickler.dump(thing)
    except Exception:
        return None
    return buffer.getvalue()


class Leaves:
    """The small values that an env keeps, down through its objects and dicts of names."""

    def __init__(self, env: Env) -> None:
        self._layers = list(layers(env))
        self.routes = [
            route for k, layer in enumerate(self._layers) for route in self._under((k,), layer)
        ]

    def _under(self, route: Route, parent: Any) -> Iterator[Route]:
        for key, child in list(children_of(parent).items()):
            fixture = isinstance(child, (gym.Env, gym.Space, EnvSpec, *GENERATORS))
            if fixture or callable(child) or is_display(child):
                continue
            inside = children_of(child)
            named = isinstance(inside, dict) and all(isinstance(name, str) for name in inside)
            if (
                named
                and 0 < len(inside) <= 64
                and len(route) < 4
                and not isinstance(child, enum.Enum)
            ):
                yield from self._under((*route, key), child)
            elif len(plain_pickle(child) or _TOO_LARGE) < len(_TOO_LARGE):
                yield (*route, key)

    def _holder(self, route: Route) -> Any:
        holder = children_of(self._layers[route[0]])
        for key in route[1:-1]:
            holder = children_of(holder.get(key))
        return holder

    def read(self, route: Route) -> Any:
        return self._holder(route).get(route[-1])

    def write(self, route: Route, value: Any) -> None:
        self._holder(route)[route[-1]] = value

    @staticmethod
    def name(route: Route) -> str:
        return ".".join(route[1:])
