"""Numberings, rebuilt from what their `to_json` gave."""

from typing import Any

from edp_gym import spaces
from edp_gym.spaces.codes import CodedNumbering
from edp_gym.spaces.grids import CylinderGrid, Grid
from edp_gym.spaces.numbering import Numbering, OpenNumbering


def numbering_from_json(saved: dict[str, Any]) -> Numbering:
    space = spaces.from_json(saved["space"])
    if "met" in saved:
        numbering = OpenNumbering(space, saved["size"])
        numbering.meet(saved["met"])
        return numbering
    if "codes" in saved:
        return CodedNumbering(space, saved["codes"], saved.get("earliest"))
    if "bins" in saved:
        kind = CylinderGrid if "cylinder" in saved else Grid
        return kind(space, saved["bins"], saved["bounds"])
    return Numbering(space, saved["labels"])
