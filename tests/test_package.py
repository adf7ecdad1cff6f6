"""The package as it is installed."""

import os
import re
import subprocess
import sys
import tomllib
import zipfile
from pathlib import Path

from packaging.requirements import Requirement

from rocjax.cli.main import COMMANDS

ROOT = Path(__file__).parents[1]


def python(code, **options):
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


def test_help_and_exact_values_import_no_jax():
    output = python(f"""
import contextlib, sys, rocjax
from rocjax.cli.main import main
for command in [[], *([name] for name in {list(COMMANDS)})]:
    with contextlib.suppress(SystemExit):
        main([*command, "--help"])
rocjax.bon_accuracy([1, 0], [1, 0], 2), rocjax.load_pools, rocjax.evaluate
assert "jax" not in sys.modules
""")
    assert output.count("usage: rocjax") == len(COMMANDS) + 1


def test_the_wheel_holds_the_whole_package_and_works_elsewhere(tmp_path):
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        packed = {name for name in wheel.namelist() if ".dist-info/" not in name}
        wheel.extractall(tmp_path / "site")
    files = [p for p in (ROOT / "rocjax").rglob("*") if p.is_file() and p.suffix != ".pyc"]
    assert packed == {path.relative_to(ROOT).as_posix() for path in files}
    code = "import rocjax; [getattr(rocjax, n) for n in rocjax.__all__]; print(rocjax.__file__)"
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    assert python(code, cwd=tmp_path, env=environment).startswith(str(tmp_path))


def test_the_bounds_leave_out_versions_that_fail_with_jax():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    bounds = {r.name: r.specifier for r in map(Requirement, project["dependencies"])}
    assert "0.12.0" not in bounds["flax"] and "0.11.30" not in bounds["orbax-checkpoint"]
    assert "0.12.1" in bounds["jax"] and "0.12.2" not in bounds["jax"]


def test_the_tests_install_without_libtpu_or_cuda():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]

    def needed_by(extra):
        for requirement in map(Requirement, project["optional-dependencies"][extra]):
            if requirement.name != "rocjax":
                yield str(requirement)
                continue
            for included in requirement.extras:
                yield from needed_by(included)

    assert not re.search("tpu|cuda|nvidia", " ".join(needed_by("test")))
    assert re.search("tpu", " ".join(needed_by("compile")))
