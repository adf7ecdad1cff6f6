"""Take the program out of a response. It is parsed, and never run."""

import ast
import dataclasses
import re
import textwrap
import warnings
from collections.abc import Iterator

from rocjax.pools.grading.reasoning import spoken_parts

_FENCE = re.compile(r"^([ \t]*)(?:```|~~~(?!~))(.*)\n?", re.MULTILINE)
_PYTHON = re.compile(r"`*\s*(?:py.*)?", re.IGNORECASE)
_DEFINITION = re.compile(r"^(?:(?:async )?def|class) (\w+)", re.MULTILINE)
_TEST_NAME = re.compile(
    r"(?:run_)?_?(?:tests?|demo|example)(?:_.*|\d*)|Test.*|.*(?:_t|T)ests?|check|main"
)
_DEFINITIONS = (ast.FunctionDef, ast.AsyncFunctionDef, ast.ClassDef)
_IMPORTS = (ast.Import, ast.ImportFrom)


def _statements(code: str) -> list[ast.stmt]:
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(code).body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        return []


def function_to_complete(prompt: str) -> str | None:
    """Return the name of the last function of a prompt that is Python, as HumanEval's are."""
    names = [s.name for s in _statements(prompt) if isinstance(s, ast.FunctionDef)]
    return names[-1] if names else None


def _blocks(text: str) -> list[str]:
    """The fenced blocks of Python, without the indentation of a list that they stand in."""
    fences = list(_FENCE.finditer(text))
    blocks = []
    before = text[: fences[0].start()] if fences else ""
    if before.lstrip("\n").startswith(("    ", "\t", "def ")) and not fences[0][2].strip():
        blocks.append(before)  # The prompt opened this block.
        del fences[0]
    for opening, closing in zip(fences[::2], [*fences[1::2], None], strict=False):
        block = text[opening.end() : closing.start() if closing else None]
        if _PYTHON.fullmatch(opening[2].strip()) or _DEFINITION.search(block):
            blocks.append(re.sub(rf"(?m)^{opening[1]}", "", block))
    return blocks


@dataclasses.dataclass(frozen=True)
class _Definition:
    """A top-level statement that gives names a value, or fills a value that they have."""

    code: str
    names: set[str]
    uses: set[str]
    fills: bool


def _free_names(node: ast.stmt) -> set[str]:
    nodes = list(ast.walk(node))
    names = [n for n in nodes if isinstance(n, ast.Name)]
    local = {n.arg for n in nodes if isinstance(n, ast.arg)}
    local |= {n.id for n in names if isinstance(n.ctx, ast.Store)}
    local -= {name for n in nodes if isinstance(n, ast.Global) for name in n.names}
    return {n.id for n in names} - local


def _changed_names(node: ast.stmt) -> set[str]:
    """The names in `table[i] = 1`, `table.append(1)` and `total += 1`."""
    changed = []
    for part in ast.walk(node):
        match part:
            case (
                ast.Subscript(value=target, ctx=ast.Store())
                | ast.Attribute(value=target, ctx=ast.Store())
                | ast.AugAssign(target=target)
                | ast.Expr(value=ast.Call(func=ast.Attribute(value=target)))
            ):
                changed.append(target)
    return {n.id for target in changed for n in ast.walk(target) if isinstance(n, ast.Name)}


def _definitions(block: str) -> Iterator[_Definition]:
    lines = block.split("\n")
    variables: set[str] = set()
    for node in _statements(block):
        first, fills = node.lineno, False
        if isinstance(node, _DEFINITIONS):
            names, first = {node.name}, min(n.lineno for n in [node, *node.decorator_list])
        elif isinstance(node, (*_IMPORTS, ast.Try)):
            aliases = (n for n in ast.walk(node) if isinstance(n, ast.alias))
            names = {(alias.asname or alias.name).partition(".")[0] for alias in aliases}
        elif names := _changed_names(node) & variables:
            fills = True
        elif isinstance(node, ast.Assign | ast.AnnAssign):
            stored = (n for n in ast.walk(node) if isinstance(n, ast.Name))
            names = {n.id for n in stored if isinstance(n.ctx, ast.Store)}
            variables |= names
        else:
            continue
        code = "\n".join(lines[first - 1 : node.end_lineno]) + "\n"
        yield _Definition(code, names, _free_names(node), fills)


def _only_checks(node: ast.stmt) -> bool:
    """Whether a definition asserts or prints, and neither returns a value nor reads input."""
    nodes = list(ast.walk(node))
    words = {getattr(n, "id", None) or getattr(n, "attr", None) for n in nodes}
    returns = any(isinstance(n, ast.Return | ast.Yield) and n.value for n in nodes)
    checks = words & {"print", "TestCase"} or any(isinstance(n, ast.Assert) for n in nodes)
    return bool(checks) and not returns and not words & {"input", "stdin"}


def _is_tests(block: str) -> bool:
    """Whether a block defines nothing but tests and examples."""
    nodes = _statements(block)
    checking = {n.name for n in nodes if isinstance(n, _DEFINITIONS) and _only_checks(n)}
    return all(n in checking or _TEST_NAME.fullmatch(n) for n in _DEFINITION.findall(block))


def _helpers(solution: str, others: list[str], *, keep_functions: bool) -> str:
    """The definitions in other blocks that the solution uses, directly or through each other."""
    defined = {name for definition in _definitions(solution) for name in definition.names}
    defined |= set(_DEFINITION.findall(solution))
    # Of two definitions the later holds, but one among the tests replaces none outside them.
    ordered = sorted(others, key=lambda b: not _is_tests(b) or not _DEFINITION.search(b))
    offered = [definition for block in ordered for definition in _definitions(block)]
    latest: dict[str, list[int]] = {}
    for i, definition in enumerate(offered):
        for name in definition.names - defined:
            if not definition.fills:
                latest[name] = []
            latest[name].append(i)
    body = _statements(solution) or _statements(f"def _():\n{solution}")
    wanted = ["*", *(name for node in body for name in _free_names(node))]
    if keep_functions:
        wanted += [n for b in others if not _is_tests(b) for n in _DEFINITION.findall(b)]
    kept = set()
    while wanted:
        for i in latest.pop(wanted.pop(), []):
            kept.add(i)
            wanted += offered[i].uses
    return "".join(offered[i].code for i in sorted(kept))


def extract_code(response: str, prompt: str = "") -> str:
    """Return a response's solution, with the helpers that it keeps in other blocks.

    The solution is the last block that defines the function which the prompt asks for. If no block
    does, it is the last that defines more than tests. A response that was cut off while thinking
    has no code.
    """
    parts, is_cut_off = spoken_parts(response, prompt)
    if is_cut_off or not parts:
        return ""
    text = re.sub(r"\A\s*<answer>|</answer>", "", parts[-1])
    if not (blocks := _blocks(text)):
        return text
    called = re.search(r"\bassert (?:\w+\()??(?!set\(|math\.)(\w+)\(", prompt)  # as in MBPP
    target = function_to_complete(prompt) or (called and called[1])
    solutions = [block for block in blocks if target in _DEFINITION.findall(block)]
    bodies = [b for b in blocks if textwrap.dedent(b) != b and function_to_complete(prompt)]
    defining = [block for block in blocks if not _is_tests(block)]
    solution = (solutions or bodies or defining or blocks[:1])[-1]
    others = [block for block in blocks if block is not solution]
    helpers = _helpers(solution, others, keep_functions=not solutions and not bodies)
    # A bare body must come straight after the prompt's signature.
    return solution + helpers if solution in bodies else helpers + solution
