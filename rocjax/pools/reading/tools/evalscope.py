"""The `reviews` files of EvalScope, with one scored response in each row."""

import re
from typing import Any

from rocjax.pools.pool import Prompt
from rocjax.pools.reading import messages
from rocjax.pools.reading.messages import Turn
from rocjax.pools.reading.values import (
    BadValue,
    Reading,
    Row,
    as_label,
    as_object,
    as_text,
    is_missing,
    naming,
    unpacked,
)
from rocjax.support.words import shown

# Early files hold the prompt as Markdown, with each turn's role in a line of its own.
_ROLE_LINE = re.compile(r"(?:\A|\r?\n\r?\n)\*\*(System|User|Assistant|Tool)\*\*:[ \xa0]?\r?\n")


def is_review(row: Row) -> bool:
    """Whether `sample_score` is EvalScope's record, and not a verifier's score."""
    return isinstance(as_object(row["sample_score"]).get("score"), dict)


def derive(row: Row, reading: Reading) -> list[Row]:
    """Return a review's prompt, response and label, or no row if it has no score."""
    if not is_review(row):
        raise BadValue(f"sample_score is {shown(row['sample_score'])}, which holds no score")
    sample = as_object(row["sample_score"])
    score = sample["score"]
    # Arrow gives each row the metrics of all the others, as nulls.
    metrics = {k: v for k, v in as_object(score.get("value")).items() if not is_missing(v)}
    main = score.get("main_score_name") or next(iter(metrics), None)
    derived: dict[str, Any] = {}
    if "label" not in reading.mapping:
        if main not in metrics:
            reading.note("the sample has no score, so it is left out.")
            return []
        derived["main_metric"] = _label(main, metrics, reading)
    prompt, reply = _conversation(row, reading)
    with naming("prediction"):
        prediction = "" if score.get("prediction") is None else as_text(score["prediction"])
    # Only the messages have the reasoning, but it is the prediction that was scored.
    text = messages.response_text(reply, reading) if reply else ""
    if not reply and not prediction:
        reading.note("the sample has no prediction, so its response is empty.")
    if not is_missing(sample.get("group_id")):
        derived["group_id"] = sample["group_id"]
    return [
        derived
        | {
            "input_messages": prompt,
            "prediction": text if prediction.strip() in text else prediction,
            "extracted_prediction": score.get("extracted_prediction"),
            "output_tokens": _output_tokens(row),
        }
    ]


def _label(main: str, metrics: Row, reading: Reading) -> int:
    choice = "--map label=sample_score.score.value.NAME"
    if len(metrics) > 1:
        reading.note(
            f"of the metrics {', '.join(metrics)}, the labels are those of {main!r}. "
            f"{choice} takes another."
        )
    try:
        return as_label(metrics[main])
    except BadValue:
        raise BadValue(
            f"the metric {main!r} is {shown(metrics[main])}, which is no label. Choose one with "
            f"{choice}, or none with --map label="
        ) from None


def _logged(row: Row) -> list[Any]:
    logged = unpacked(row.get("messages"))
    return logged if isinstance(logged, list) else []


def _conversation(row: Row, reading: Reading) -> tuple[Prompt | None, list[Turn]]:
    """Return the prompt, and the turns that follow it."""
    if logged := _logged(row):
        with naming("messages"):
            turns = [messages.as_turn(message, reading) for message in logged]
        start = messages.after_last_question(turns)
        return turns[:start], turns[start:]
    if is_missing(row.get("input")):
        return None, []
    with naming("input"):
        text = as_text(row["input"]).strip()
    before, *parts = _ROLE_LINE.split(text)
    if before:
        return text, []
    turns = [
        {"role": role.lower(), "content": content}
        for role, content in zip(parts[::2], parts[1::2], strict=True)
    ]
    return (parts[1] if parts[::2] == ["User"] else turns), []


def _output_tokens(row: Row) -> Any:
    """Return the reply's count of tokens, if the sample took a single request."""
    replies = [message for message in _logged(row) if message.get("source") == "generate"]
    if len(replies) != 1:
        return None
    return as_object(replies[0].get("perf_metrics")).get("output_tokens") or None
