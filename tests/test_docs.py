"""The manual's examples run as written, and its links lead somewhere.

Each page starts in a copy of the folder that the tutorial leaves, and its blocks run in order. A
comment on the line before a block changes that:

    <!-- file: NAME -->     The block is saved under this name.
    <!-- not run: WHY -->   The block is only checked against the command line and the signatures.

To keep this quick, `rocjax data` leaves a few small pools, and a run takes a few steps.
"""

import ast
import contextlib
import dataclasses
import doctest
import inspect
import os
import pkgutil
import re
import shlex
import shutil
import tomllib
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest

import rocjax
from rocjax.cli.main import COMMANDS, _parser, main

ROOT = Path(__file__).parents[1]
TUTORIAL = ROOT / "docs/tutorial.md"
MANUAL = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
PAGES = [*MANUAL, ROOT / "CHANGELOG.md", ROOT / "CONTRIBUTING.md"]
QUERIES, RESPONSES, STEPS = 24, 16, 4
FLAGS_OF_OTHER_PROGRAMS = {"--log_samples", "--is-embedding", "--reward", "--signal", "--work"}


class Block(NamedTuple):
    file: str
    why_not_run: str
    language: str
    code: str


def each(pages):
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.stem)


def blocks(page):
    pattern = r"(?:<!-- (?:file: ([^\n]*)|not run: ([^\n]*)) -->\n)?```(\w+)\n(.*?)```"
    return [Block(*found) for found in re.findall(pattern, page.read_text("utf-8"), re.DOTALL)]


def command_lines(code):
    lines = (shlex.split(line, comments=True) for line in code.replace("\\\n", "").splitlines())
    return [[word for word in words if word not in ("srun", "&")] for words in lines if words]


def small(pool):
    part = pool.take(range(RESPONSES))
    return dataclasses.replace(part, extra={"level": pool.extra["level"], **part.extra})


def run_command(program, command, *arguments):
    assert program == "rocjax"
    few_steps = ["--steps", str(STEPS)] if command == "train" else []
    assert main([command, *arguments, *few_steps]) == 0
    if command == "data":
        for path in Path("data").glob("*.jsonl.gz"):
            rocjax.save_pools(map(small, rocjax.load_pools(path)[:QUERIES]), path, overwrite=True)


def run_page(page):
    """Run a page in the working folder, and return the variables of its Python blocks."""
    variables = {"__name__": "__main__"}
    for block in blocks(page):
        code = re.sub(r"\b(steps ?= ?)\d+", rf"\g<1>{STEPS}", block.code)
        if block.file:
            Path(block.file).write_text(code, "utf-8")
        elif block.why_not_run:
            continue
        elif block.language == "sh":
            for words in command_lines(code):
                run_command(*words)
        elif block.language == "python":
            # From a file, so that the source of an example's functions can be read.
            script = Path(f"example-{len(variables)}.py").resolve()
            script.write_text(code, "utf-8")
            exec(compile(code, script, "exec"), variables)
        elif block.language == "pycon":
            test = doctest.DocTestParser().get_doctest(code, {}, page.name, str(page), 0)
            test.globs = variables
            assert not doctest.DocTestRunner().run(test, clear_globs=False).failed
    return variables


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    """The folder that the tutorial leaves."""
    folder = tmp_path_factory.mktemp("tutorial")
    with contextlib.chdir(folder), pytest.MonkeyPatch.context() as patch:
        patch.setenv("XDG_CACHE_HOME", os.fspath(tmp_path_factory.mktemp("cache")))
        run_page(TUTORIAL)
    return folder


def test_the_tutorial_leaves_a_report_and_a_plan(tutorial):
    assert "bo16" in (tutorial / "report/report.html").read_text("utf-8")
    assert rocjax.sampling.load_plan(tutorial / "plan.json").cost.mean <= 8


def states_its_value(variables):
    assert float(variables["value"]) == pytest.approx(-0.3263, abs=1e-4)


def scores_as_the_verifier_does(variables):
    pools = variables["pools"]
    found = [pool.scores["bo16"] for pool in pools]
    np.testing.assert_array_equal(found, rocjax.load_verifier("runs/bo16").score_pools(pools))
    assert np.ptp(found)


CHECKS = {"objectives": states_its_value, "integrations": scores_as_the_verifier_does}
RUNNABLE = [
    page
    for page in MANUAL
    if page != TUTORIAL
    and any(b.language in ("sh", "python", "pycon") and not b.why_not_run for b in blocks(page))
]


@each(RUNNABLE)
def test_the_examples_run(page, tutorial, cache, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(tutorial, tmp_path / "work"))
    monkeypatch.setattr("datasets.config.HF_DATASETS_CACHE", tmp_path / "datasets")
    variables = run_page(page)
    if page.stem in CHECKS:
        CHECKS[page.stem](variables)


def check_calls(code):
    """Check that each name from rocjax exists, and that each call to one suits its signature."""
    nodes, imported = list(ast.walk(ast.parse(code))), {"rocjax": rocjax}
    for node in nodes:
        if isinstance(node, ast.ImportFrom) and node.module.startswith("rocjax"):
            for alias in node.names:
                imported[alias.name] = pkgutil.resolve_name(f"{node.module}.{alias.name}")
    for call in (node for node in nodes if isinstance(node, ast.Call)):
        first, *attributes = ast.unparse(call.func).split(".")
        if first in imported and all(name.isidentifier() for name in attributes):
            function = imported[first]
            for name in attributes:
                function = getattr(function, name)
            keywords = {keyword.arg: keyword.value for keyword in call.keywords}
            inspect.signature(function).bind(*call.args, **keywords)


@each(MANUAL)
def test_the_other_examples_suit_the_command_line_and_the_signatures(page):
    for block in blocks(page):
        if block.language == "python":
            check_calls(block.code)
        for program, *arguments in command_lines(block.code) if block.language == "sh" else ():
            if program == "rocjax":
                assert _parser(arguments[0]).parse_args(arguments).run


@pytest.mark.parametrize(
    "code", ["rocjax.trian()", "rocjax.load_pools('a', mapp={})", "from rocjax.pools import Poo"]
)
def test_a_wrong_name_or_argument_is_noticed(code):
    with pytest.raises((AttributeError, TypeError)):
        check_calls(code)


@each(MANUAL)
def test_the_flags_names_and_files_in_the_text_exist(page):
    text = page.read_text("utf-8")
    spans = "\n".join(re.findall(r"`([^`]+)`", re.sub(r"(?s)```.*?```", "", text)))
    commands = _parser()._subparsers._group_actions[0].choices.values()
    flags = {flag for parser in commands for flag in parser._option_string_actions}
    assert set(re.findall(r"(?<![\w=-])--[a-z][\w-]*", spans)) - flags <= FLAGS_OF_OTHER_PROGRAMS
    assert set(re.findall(r"\brocjax ([a-z]+)", spans)) <= set(COMMANDS)
    for name in re.findall(r"\brocjax(?:\.\w+)+", spans):
        assert pkgutil.resolve_name(name)
    for path in re.findall(r"\b(?:configs|train|eval)/[\w.*-]+\.(?:toml|py)", text):
        assert list(ROOT.glob(path)), path


def test_every_config_loads():
    for path in (ROOT / "configs").iterdir():
        kind = rocjax.Sweep if "seeds" in tomllib.loads(path.read_text("utf-8")) else rocjax.Config
        assert kind.load(path) != kind()


@each(PAGES)
def test_links_lead_to_files_and_headings(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


@each(PAGES)
def test_each_table_has_one_header_and_equal_rows(page):
    for table in re.findall(r"(?:^\|.*\n)+", page.read_text("utf-8"), re.MULTILINE):
        rows = table.replace(r"\|", "").splitlines()
        assert len({row.count("|") for row in rows}) == 1, rows[0]
        assert [i for i, row in enumerate(rows) if set(row) <= set("|- ")] == [1], rows[0]


def test_the_manual_stays_short():
    words = {page.name: len(page.read_text("utf-8").split()) for page in MANUAL}
    assert max(words.values()) <= 3000 and sum(words.values()) <= 32_000
