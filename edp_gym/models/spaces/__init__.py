"""Gymnasium spaces as rows of numbers, and as numbered points."""

from edp_gym.models.spaces.rows import (
    as_values,
    box_columns,
    column_names,
    describe,
    from_json,
    from_rows,
    is_discrete,
    key_function,
    limits,
    n_points,
    text_fields,
    to_json,
    to_rows,
    whole_columns,
    width,
)

__all__ = [
    "as_values",
    "box_columns",
    "column_names",
    "describe",
    "from_json",
    "from_rows",
    "is_discrete",
    "key_function",
    "limits",
    "n_points",
    "text_fields",
    "to_json",
    "to_rows",
    "whole_columns",
    "width",
]
