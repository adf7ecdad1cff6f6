"""How a `Pool` looks at the prompt and in a notebook. Only the rows that are shown are read."""

from collections.abc import Sequence
from typing import Any

from rocjax.support.tables import Table, html_paragraphs
from rocjax.support.words import counted, shorten

_ROWS = 10
_NAMED_SCORES = 4


def summary(pool: Any) -> str:
    """Return one line, which holds none of the responses' text."""
    facts = [counted(len(pool), "response", "responses")]
    if pool.labels is not None:
        facts.append(f"{int(pool.labels.sum()):,} correct")
    if pool.rewards is not None and len(pool):
        facts.append(f"mean reward {pool.rewards.mean():.4g}")
    if pool.steps is not None:
        facts.append("with steps")
    if len(pool.scores) > _NAMED_SCORES:
        facts.append(f"{len(pool.scores)} score columns")
    elif pool.scores:
        facts.append("scores " + ", ".join(repr(shorten(str(name), 30)) for name in pool.scores))
    return f"<Pool {shorten(str(pool.id), 40)!r}: {', '.join(facts)}>"


def table(pool: Any) -> str:
    """Return the prompt and the first responses as HTML, in which users' text stays text."""
    fields = {
        "response": pool.responses,
        "answer": pool.answers,
        "label": pool.labels,
        "reward": pool.rewards,
    }
    columns = [(name, column) for name, column in fields.items() if column is not None]
    columns += pool.scores.items()
    header = _cells(["", *(name for name, _ in columns)])
    shown = range(min(len(pool), _ROWS))
    rows = [_cells([at, *(column[at] for _, column in columns)]) for at in shown]
    caption = f"The first {_ROWS} responses are shown." if len(pool) > _ROWS else ""
    before = html_paragraphs([summary(pool)[1:-1], shorten(pool.prompt_text, 300)])
    return before + Table(header, rows, caption, prose=()).html()


def _cells(values: Sequence[Any]) -> list[str]:
    texts = ("" if v is None else f"{v:.4g}" if isinstance(v, float) else v for v in values)
    return [shorten(str(text), 120) for text in texts]
