"""Saves an env's state, and puts it back into the same objects."""

import copy
import io
import pickle
import types
import zlib
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils import EzPickle

from edp_gym.adapters.from_env.attributes import (
    GENERATORS,
    Route,
    attributes,
    is_display,
    is_pandas,
    plain_pickle,
)
from edp_gym.adapters.from_env.generators import Generators
from edp_gym.adapters.from_env.wrappers import layers
from edp_gym.aliases import Env
from edp_gym.errors import ModelError, describe
from edp_gym.runtime.rng.global_generators import is_global

_NEVER_COPIED = (type, types.FunctionType, types.ModuleType, gym.Space, EnvSpec)
_LARGE = 2048


class Constants:
    """An env's arrays, tables and containers of over `least` bytes, until they change."""

    def __init__(self, env: Env, least: int) -> None:
        self._checksums: dict[Route, tuple[Any, int]] = {}
        for route, thing in attributes(env):
            container = isinstance(thing, dict | list | tuple | set) and len(thing) >= 16
            if container or isinstance(thing, np.ndarray) or is_pandas(thing):
                content = _content(thing)
                if len(content) > least:
                    self._checksums[route] = thing, zlib.crc32(content)

    def by_id(self) -> dict[int, Any]:
        return {id(thing): thing for thing, _ in self._checksums.values()}

    def changed(self) -> list[str]:
        """The names of those that have changed in place, which are dropped."""
        checksums = self._checksums.items()
        routes = [route for route, (thing, was) in checksums if zlib.crc32(_content(thing)) != was]
        for route in routes:
            del self._checksums[route]
        return [".".join(map(str, route[1:])) for route in routes]


class Copier:
    """Copies an env's state as a pickle of each layer's attributes, which never leaves memory.

    It goes round `EzPickle`, which would rebuild the env from its arguments and lose its state.
    It leaves out generators, or each restored copy would replay the same numbers. It leaves out
    large objects too, such as tables, for as long as they are not seen to change.
    """

    def __init__(self, env: Env, generators: Generators) -> None:
        self._layers, self._generators = list(layers(env)), generators
        self._shared: list[Any] = [*self._layers]
        self._streams: dict[Any, int] = {}
        self._constants = Constants(env, _LARGE)

    def changed(self) -> list[str]:
        """The large objects that have changed in place. From now on they are copied."""
        return self._constants.changed()

    def dump(self) -> bytes:
        known = {id(thing): k for k, thing in enumerate(self._shared)}
        constant = {*self._constants.by_id(), *map(id, self._layers)}
        places = {id(generator): k for k, generator in enumerate(self._generators.current())}

        def share(thing: Any) -> int | None:
            if isinstance(thing, GENERATORS) and not is_global(thing):
                place = places.get(id(thing), type(thing))
                if place not in self._streams:
                    self._streams[place] = len(self._shared)
                    self._shared.append(copy.deepcopy(thing))
                return self._streams[place]
            if (
                id(thing) in constant
                or isinstance(thing, _NEVER_COPIED + GENERATORS)
                or is_display(thing)
            ):
                if id(thing) not in known:
                    known[id(thing)] = len(self._shared)
                    self._shared.append(thing)
                return known[id(thing)]
            return None

        buffer = io.BytesIO()
        pickler = _Pickler(buffer)
        pickler.share = share
        try:
            pickler.dump([vars(layer) for layer in self._layers])
        except Exception as error:
            raise ModelError(f"it cannot be copied ({describe(error)})") from None
        return buffer.getvalue()

    def load(self, data: bytes) -> list[dict[str, Any]]:
        unpickler = _Unpickler(io.BytesIO(data))
        unpickler.shared = self._shared
        layers: list[dict[str, Any]] = unpickler.load()
        return layers

    def restore(self, data: bytes) -> None:
        self.install(self.load(data))

    def install(self, attributes: list[dict[str, Any]]) -> None:
        for layer, layer_attributes in zip(self._layers, attributes, strict=True):
            if (
                "render_mode" in layer_attributes
            ):  # a setting of the user's, and no part of the state
                layer_attributes["render_mode"] = layer.render_mode
            layer.__dict__ = layer_attributes


class _Pickler(pickle.Pickler):
    share: Any

    def persistent_id(self, thing: Any) -> Any:
        return self.share(thing)

    def reducer_override(self, thing: Any) -> Any:
        if isinstance(thing, EzPickle):
            return _blank, (type(thing),), vars(thing), None, None, _fill
        return NotImplemented


class _Unpickler(pickle.Unpickler):
    shared: list[Any]

    def persistent_load(self, number: int) -> Any:
        return self.shared[number]


def _blank(kind: type) -> Any:
    return object.__new__(kind)


def _fill(thing: Any, attributes: dict[str, Any]) -> None:
    vars(thing).update(attributes)


def _content(thing: Any) -> Any:
    """Bytes that change whenever the object's value does."""
    if isinstance(thing, np.ndarray) and thing.dtype != object:
        return thing.ravel(order="K").view(np.uint8)
    return plain_pickle(thing) or b""
