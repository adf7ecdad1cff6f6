"""The examples in the docstrings run, and the manual names every function."""

import doctest
import importlib
import pkgutil
import subprocess
import sys
from pathlib import Path

from rocjax import theory

DOCS = Path(__file__).parents[2] / "docs"


def test_the_docstrings_examples():
    names = [module.name for module in pkgutil.iter_modules(theory.__path__, "rocjax.theory.")]
    failed, attempted = zip(
        *(doctest.testmod(importlib.import_module(n)) for n in names), strict=True
    )
    assert any(attempted) and not any(failed)


def test_the_manual_names_every_public_function():
    text = "".join((DOCS / page).read_text("utf-8") for page in ("theory.md", "roc-shape.md"))
    assert [n for n in theory.__all__ if f"`{n}`" not in text and f"`{n}(" not in text] == []


def test_theory_imports_neither_jax_nor_another_part():
    code = "import sys, rocjax.theory; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    # SciPy's parts take a second to load, so they wait until a function needs them.
    assert not {"jax", "scipy.optimize", "scipy.stats"} & set(loaded)
    assert {name.split(".")[1] for name in loaded if name.startswith("rocjax.")} == {"theory"}
