"""The results of evalplus, PPE, LiveCodeBench and NeMo-Skills, which need only a few columns."""

import re
from typing import Any

from rocjax.pools import cells
from rocjax.pools.cells import BadValue, Row, is_missing, unpacked
from rocjax.pools.reading import messages
from rocjax.pools.reading.values import Reading
from rocjax.support.words import shown

# The verdicts that its evaluators write or that are derived here, in the order of `layouts.toml`.
_NEMO_LABELS = (
    "symbolic_correct is_correct is_correct_plus tests_passed proof_completed judge_correct"
)


def derive_evalplus(row: Row, reading: Reading) -> list[Row]:
    """Return whether a solution passed the base tests, and any plus tests."""
    statuses = [row["base_status"]]
    if not is_missing(row.get("plus_status")):  # a run with --base-only has none
        statuses.append(row["plus_status"])
    words = [str(status).strip().casefold() for status in statuses]
    for word, status in zip(words, statuses, strict=True):
        if word not in ("pass", "fail", "timeout"):
            raise BadValue(f"a status is {shown(status)}, not pass, fail or timeout")
    return [{"passed": set(words) == {"pass"}}]


def derive_ppe(row: Row, reading: Reading) -> list[Row]:
    """Return the numbered responses as one list."""
    numbers = sorted(int(key[9:]) for key in row if re.fullmatch(r"response_[1-9]\d{0,5}", key))
    return [{"response_n": [row[f"response_{number}"] for number in numbers]}]


def derive_livecodebench(row: Row, reading: Reading) -> list[Row]:
    """Return a problem's id and its text, or no row if its grades do not line up."""
    if _skips_grades(row) and reading.mapping.get("label", "graded_list") == "graded_list":
        reading.note(
            "graded_list has fewer grades than there are outputs, so the row is left out. "
            "--map label= keeps it, without labels."
        )
        return []
    # Code execution shows a function and a call; the other scenarios a task and its starter code.
    names = ("code", "input") if "code" in row else ("question_content", "starter_code")
    if is_missing(row.get(names[0])) and not is_missing(row.get(names[1])):
        raise BadValue(f"{names[0]} is missing")
    parts = [
        cells.converted(row, name, cells.as_text) for name in names if not is_missing(row.get(name))
    ]
    if "original_code_list" in row:
        reading.note("the code that each response repairs is left out of the prompt.")
    # Two scenarios ask several things about one question.
    name = "/".join(
        cells.converted(row, key, cells.as_id) for key in ("question_id", "test_id") if key in row
    )
    query = row.get("id") or (None if is_missing(row["question_id"]) else name)
    return [{"problem_key": query, "+".join(names): "\n\n".join(parts) or None}]


def _skips_grades(row: Row) -> bool:
    """Code execution writes no grade for a prediction that repeats the call, and marks no gap."""
    grades, outputs = unpacked(row.get("graded_list")), unpacked(row["output_list"])
    both = isinstance(grades, list) and isinstance(outputs, list)
    return "code" in row and both and len(grades) < len(outputs)


def derive_nemo_skills(row: Row, reading: Reading) -> list[Row]:
    """Return the response with its reasoning, and the evaluators' verdicts as labels."""
    # With parse_reasoning, `generation` is only what follows the think block.
    name = "generation" if is_missing(row.get("_full_generation")) else "_full_generation"
    reasoning = row.get("reasoning_content")
    if not isinstance(reasoning, str) or "reasoning" in reading.mapping:
        reasoning = None
    text = "" if row[name] is None and reasoning else cells.converted(row, name, cells.as_text)
    finished = row.get("finish_reason") not in messages.CUT_OFF
    derived: dict[str, Any] = {
        "whole_generation": messages.joined_reply(reasoning, text, finished=finished)
    }
    if "response" in reading.mapping and name == "_full_generation":
        reading.note("_full_generation is left out, as --map names the response.")
    if isinstance(graded := unpacked(row.get("graded_list")), list) and len(graded) == 1:
        derived["tests_passed"] = graded[0]
    if "proof_status" in row:
        derived["proof_completed"] = row["proof_status"] == "completed"
    if isinstance(row.get("judgement"), str):
        derived["judge_correct"] = _judged(row["judgement"], reading)
    if "label" not in reading.mapping:
        _note_disagreement({**row, **derived}, reading)
    return [derived]


def _judged(judgement: str, reading: Reading) -> bool:
    *before, verdict = re.split(r"Judgement\**:", judgement)
    verdict = verdict.lstrip("* \t\n").lower() if before else ""
    if not verdict.startswith(("yes", "no")):
        reading.note("the judgement says neither Yes nor No, so judge_correct is false.")
    return verdict.startswith("yes")


def _note_disagreement(row: Row, reading: Reading) -> None:
    try:
        verdicts = [
            (name, cells.as_label(row[name])) for name in _NEMO_LABELS.split() if name in row
        ]
    except BadValue:
        return  # If it is the label that is unreadable, that is reported with its column.
    for name, verdict in verdicts[1:]:
        if verdict != verdicts[0][1]:
            reading.note(
                f"{name} differs from the label, {verdicts[0][0]}. --map label={name} takes it."
            )
