"""The short spellings of the command line: ``n=10`` and ``gamma(4, scale=2.5)``.

They are parsed and never evaluated.
"""

import ast
import warnings
from typing import Any

from edp_gym.errors import ModelError

_WORDS = {"true": True, "false": False, "none": None}


def parse_value(text: str) -> Any:
    """A Python literal if `text` is one, or else the text itself."""
    text = text.strip()
    try:
        with warnings.catch_warnings(action="ignore"):  # of backslashes in a Windows path
            return ast.literal_eval(text)
    except (ValueError, SyntaxError, TypeError, MemoryError, RecursionError):
        return _WORDS.get(text.lower(), text)


def parse_assignment(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not equals or not key.strip():
        raise ModelError(f"Expected name=value, such as n=10, not {text!r}.")
    return key.strip().replace("-", "_"), parse_value(value)


def parse_call(text: str) -> tuple[str, list[Any], dict[str, Any]]:
    """The name, arguments and keywords of ``name`` or ``name(1, key=value)``."""
    name, bracket, arguments = text.strip().partition("(")
    if not bracket:
        return name, [], {}
    source = f"f({arguments}"
    try:
        call = ast.parse(source, mode="eval").body
    except (SyntaxError, ValueError, MemoryError, RecursionError):
        call = None
    if (
        not isinstance(call, ast.Call)
        or not isinstance(call.func, ast.Name)
        or any(keyword.arg is None for keyword in call.keywords)
    ):
        raise ModelError(f"Cannot read {text!r}. Write it like name(4, key=2.5).")

    def value(node: ast.expr) -> Any:
        return parse_value(ast.get_source_segment(source, node) or "")

    keywords = {str(keyword.arg): value(keyword.value) for keyword in call.keywords}
    return name.strip(), [value(argument) for argument in call.args], keywords
