"""Sphinx's settings. `make docs` builds the site from the Markdown pages of the repository.

The source folder is the repository's root, so a link works both there and in the site.
"""

import dataclasses
import re
import shutil
from pathlib import Path
from typing import Any

from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx

import rocjax

ROOT = Path(__file__).parents[1]

# The sidebar. A page that is not named here fails the build.
CONTENTS = {
    "Guides": ["tutorial", "training", "roc-shape", "paper", "comparing"],
    "Notebooks": ["notebooks/*"],
    "Results": ["results", "benchmarks"],
    "Reference": [
        *("pools", "layouts", "grading", "data", "objectives", "theory", "transformers", "rewards"),
        *("evaluation", "plans", "servers", "hardware", "integrations", "reference"),
    ],
}

project, release = "rocjax", rocjax.__version__
root_doc = "README"
include_patterns = ["README.md", "CHANGELOG.md", "CONTRIBUTING.md", "docs/**"]
exclude_patterns = ["docs/notebooks/*/*"]  # what a notebook writes when it is run in place
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinxarg.ext"]

myst_heading_anchors = 4
nb_execution_mode = "off"  # The notebooks store their outputs, and the tests run them.
smartquotes = False  # It would turn the two hyphens of a flag into a dash.
default_role = "code"
highlight_language = "none"

autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_mock_imports = ["torch"]
autodoc_typehints = "none"  # Each argument is described in words, with its shape.
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"rocjax {release}"
html_show_copyright = False
html_copy_source = False


def toctree(*lines: str) -> str:
    return "\n".join(["\n```{toctree}", ":hidden:", ":glob:", *lines, "```\n"])


def add_contents(_: Sphinx, name: str, source: list[str]) -> None:
    """Append the tables of contents here, because a repository's viewer would show them as code."""
    if name == root_doc:
        for caption, pages in CONTENTS.items():
            source[0] += toctree(f":caption: {caption}", *(f"docs/{page}" for page in pages))
        source[0] += toctree(":caption: The project", "CHANGELOG", "CONTRIBUTING")
    elif name == "docs/reference":
        source[0] += toctree("reference/*")


def list_settings(_: Sphinx, what: str, name: str, value: Any, __: Any, lines: list[str]) -> None:
    """Describe a class of settings by the help texts that its fields give the command line."""
    if what == "class" and dataclasses.is_dataclass(value):
        fields = [field for field in dataclasses.fields(value) if "help" in field.metadata]
        lines += ["", *(f":param {f.name}: {f.metadata['help']}" for f in fields), ""]


def escape_bars(_: Sphinx, what: str, name: str, value: Any, __: Any, lines: list[str]) -> None:
    """Keep an absolute value such as |x| from being read as a substitution."""
    for index, line in enumerate(lines):
        if not line.lstrip().startswith((">>>", "...")):
            lines[index] = re.sub(r"(`[^`]*`)|\|", lambda match: match[1] or r"\|", line)


def copy_front_page(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        shutil.copyfile(app.outdir / f"{root_doc}.html", app.outdir / "index.html")


def setup(app: Sphinx) -> None:
    app.add_lexer("csv", TextLexer)
    app.connect("source-read", add_contents)
    app.connect("autodoc-process-docstring", list_settings)
    app.connect("autodoc-process-docstring", escape_bars)
    app.connect("build-finished", copy_front_page)
