"""TensorBoard event files, written without torch."""

import contextlib
import struct
import time
import uuid
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.summary.writer.record_writer import RecordWriter

from edp_gym.experiments.run import Run

TAGS = {
    "return": "eval/return",
    "mean_reward": "eval/mean_reward",
    "value_error": "error/value",
    "policy_error": "error/policy",
    "exploitability": "error/exploitability",
}


class EventLog:
    """Replaces the events in a folder. A row's step is its samples; its time, its seconds."""

    def __init__(self, folder: Path, run: Run, settings: dict[str, Any] | None = None) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        for old in folder.glob("events.out.tfevents.*.edp-gym"):
            with contextlib.suppress(PermissionError):  # on Windows, TensorBoard may hold it
                old.unlink()
        self._began, tags = time.time(), TAGS | {"return": run.criterion.tag}
        # A tag is a chart. Under the env's own name, unlike envs do not share an axis.
        env = run.env.label.replace("/", "_")
        self._tags = [*tags.items(), *((k, f"{env}/{tag}") for k, tag in tags.items())]
        name = f"events.out.tfevents.{int(self._began)}.{uuid.uuid4().hex[:8]}.edp-gym"
        self._path, self._step = folder / name, -1
        events = [Event(wall_time=self._began, file_version="brain.Event:2")]
        if settings:
            simple = {
                name: value if isinstance(value, bool | int | float | str) else str(value)
                for name, value in settings.items()
            }
            summary = hparams_pb(simple, start_time_secs=self._began).SerializeToString()
            events.append(Event(wall_time=self._began, summary=Summary.FromString(summary)))
        self._append(events)

    def add(self, rows: Iterable[dict[str, float]]) -> None:
        """Log the rows beyond those already logged."""
        events = []
        for row in rows:
            if row["samples"] > self._step:
                self._step = int(row["samples"])
                values = [
                    Summary.Value(tag=tag, simple_value=row[k])
                    for k, tag in self._tags + [(name, name) for name in row if "/" in name]
                    if k in row
                ]
                moment = self._began + row["seconds"]
                events.append(
                    Event(wall_time=moment, step=self._step, summary=Summary(value=values))
                )
        self._append(events)

    def add_picture(self, png: bytes) -> None:
        width, height = struct.unpack(">II", png[16:24])
        image = Summary.Image(width=width, height=height, colorspace=4, encoded_image_string=png)
        summary = Summary(value=[Summary.Value(tag="policy", image=image)])
        self._append([Event(wall_time=time.time(), step=max(self._step, 0), summary=summary)])

    def _append(self, events: list[Any]) -> None:
        with self._path.open("ab") as file:
            for event in events:
                RecordWriter(file).write(event.SerializeToString())
