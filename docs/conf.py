"""Sphinx's settings for `make docs`."""

import re
from pathlib import Path

from sphinx.util.inspect import signature, stringify_signature

import edp_gym
from edp_gym.agents import Agent

project = "edp-gym"
release = edp_gym.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]

html_theme = "furo"  # uses the system's fonts, and no CDN
html_title = f"{project} {release}"
html_copy_source = html_show_copyright = False
myst_heading_anchors = 6  # GitHub's anchors, so that a link works in both places

default_role = "py:obj"
add_module_names = False
autodoc_typehints = "signature"
autodoc_preserve_defaults = True
python_maximum_signature_line_length = 80
toc_object_entries_show_parents = "hide"
napoleon_use_ivar = True

_MANUAL = "\n".join(page.read_text("utf-8") for page in Path(__file__).parent.glob("*.md"))


def _skip_internal_member(app, what, name, member, skip, options):
    """A class's member is public if the manual names it in code. Others serve other modules."""
    if what == "module" or name.startswith("_"):
        return None
    if not re.search(rf"[`.]{name}[`(]", _MANUAL):
        return True
    return False if callable(member) else None  # a method is shown even with no docstring


def _escape_absolute_values(app, what, name, member, options, lines):
    """reStructuredText would take |reward| for a substitution."""
    lines[:] = [re.sub(r"\|(\w+)\|", r"\\|\1\\|", line) for line in lines]


def _agent_signature(app, what, name, member, options, arguments, returns):
    """That of `__init__`. Sphinx would show that of `Agent.__new__`, which takes anything."""
    if what != "class" or not issubclass(member, Agent):
        return None
    own = signature(member.__init__, bound_method=True)
    return stringify_signature(own, show_return_annotation=False, unqualified_typehints=True), None


def setup(app):
    app.connect("autodoc-process-signature", _agent_signature)
    app.connect("autodoc-skip-member", _skip_internal_member)
    app.connect("autodoc-process-docstring", _escape_absolute_values)
