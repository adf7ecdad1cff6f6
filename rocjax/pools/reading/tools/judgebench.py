"""Two responses side by side, with a verdict such as `A>B`, as JudgeBench writes them."""

import re
from typing import Any

from rocjax.pools.cells import BadValue, Row, cell, column_key, has_cell
from rocjax.pools.reading.tools import preference
from rocjax.pools.reading.values import Reading
from rocjax.support.words import shown

RESPONSES = "response_a,response_b"
"""The derived column, named as a user would write it after `--map response=`."""

VERDICTS = ("label", "winner")
_COMPARISON = re.compile(r"([ab])(>>?|<<?|==?)(?!\1)([ab])")
_NAME = re.compile(r"(?:model|response)?([ab])|(tie|draw)(?:\(bothbad\))?")


def _winner(verdict: Any) -> str | None:
    """Return `a`, `b` or `tie`. A number is no verdict, since tools count from 0 or from 1."""
    word = re.sub(r"[\s_\[\]]", "", verdict.casefold()) if isinstance(verdict, str) else ""
    if match := _COMPARISON.fullmatch(word):
        return {">": match[1], "<": match[3], "=": "tie"}[match[2][0]]
    match = _NAME.fullmatch(word)
    return (match[1] or "tie") if match else None


def has_verdict(row: Row) -> bool:
    """Whether the row says which response is better."""
    return any(_winner(value) and (name in VERDICTS or ">" in value) for name, value in row.items())


def derive(row: Row, reading: Reading) -> list[Row]:
    """Return the pair's prompt, its responses and their labels, or no row for a tie."""
    usual = next((name for name in VERDICTS if name in row), VERDICTS[0])
    column = column_key(reading.mapping.get("label", usual))
    if column_key(reading.mapping.get("response", RESPONSES)) != RESPONSES:
        if column in VERDICTS:
            raise BadValue(f"{column} compares two responses, but --map response names one")
        return [{"shared_prompt": preference.prompt_of(row, reading)}]
    labels: list[int | None] = [None, None]
    if column:
        if not has_cell(row, column):
            raise BadValue(f"it has no {column}. Name the verdict's column with --map label=COLUMN")
        winner = _winner(verdict := cell(row, column))
        if winner is None:
            raise BadValue(f"{column} is {shown(verdict)}, but a verdict is A>B, B>A or A=B")
        if winner == "tie":
            reading.note("the pair is a tie, which gives no labels, so it is left out.")
            return []
        labels = [int(winner == "a"), int(winner == "b")]
    prompt, sides = preference.split_pair(row, ("response_a", "response_b"), reading)
    if any(len(side) != 1 for side in sides):
        raise BadValue("response_A and response_B must each hold one response")
    responses = [side[0] for side in sides]
    derived = {"shared_prompt": prompt, RESPONSES: responses, "is_chosen": labels}
    return [derived | ({column: labels} if column else {})]
