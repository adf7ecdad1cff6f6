"""The `reviews` files of EvalScope, with one scored response in each row."""

import re
from typing import Any

from rocjax.pools import cells
from rocjax.pools.cells import BadValue, Row, is_missing, naming, unpacked
from rocjax.pools.pool import Prompt
from rocjax.pools.reading import messages
from rocjax.pools.reading.messages import Turn
from rocjax.pools.reading.values import Reading
from rocjax.support.words import shown

_METRICS = "sample_score.score.value"
# Early files hold the prompt as Markdown, with each turn's role in a line of its own.
_ROLE_LINE = re.compile(r"(?:\A|\r?\n\r?\n)\*\*(System|User|Assistant|Tool)\*\*:[ \xa0]?\r?\n")


def derive(row: Row, reading: Reading) -> list[Row]:
    """Return a review's prompt, response and label, or no row if it has no score."""
    sample = cells.as_object(row["sample_score"])
    if not isinstance(score := sample.get("score"), dict):
        raise BadValue(f"sample_score is {shown(row['sample_score'])}, which holds no score")
    # Arrow gives each row the metrics of all the others, as nulls.
    metrics = {k: v for k, v in cells.as_object(score.get("value")).items() if not is_missing(v)}
    main = score.get("main_score_name") or next(iter(metrics), None)
    derived: dict[str, Any] = {}
    if "label" not in reading.mapping:
        if main not in metrics:
            reading.note("the sample has no score, so it is left out.")
            return []
        derived["main_metric"] = reading.chosen_label("metric", main, metrics, _METRICS)
    logged = logged if isinstance(logged := unpacked(row.get("messages")), list) else []
    prompt, reply = _conversation(logged, reading) if logged else (_early_prompt(row), [])
    with naming("prediction"):
        prediction = "" if score.get("prediction") is None else cells.as_text(score["prediction"])
    # Only the messages have the reasoning, but it is the prediction that was scored.
    text = messages.response_text(reply, reading) if reply else ""
    if not reply and not prediction:
        reading.note("the sample has no prediction, so its response is empty.")
    if not is_missing(sample.get("group_id")):
        derived["group_id"] = sample["group_id"]
    generated = [message for message in logged if message.get("source") == "generate"]
    # The count of tokens is the reply's only if the sample took a single request.
    usage = cells.as_object(generated[0].get("perf_metrics")) if len(generated) == 1 else {}
    derived |= {
        "input_messages": prompt,
        "prediction": text if prediction.strip() in text else prediction,
        "extracted_prediction": score.get("extracted_prediction"),
        "output_tokens": usage.get("output_tokens") or None,
    }
    return [derived]


def _conversation(logged: list[Any], reading: Reading) -> tuple[Prompt | None, list[Turn]]:
    """Return the prompt, and the turns that follow it."""
    with naming("messages"):
        turns = [messages.as_turn(message, reading) for message in logged]
    start = messages.after_last_question(turns)
    return turns[:start], turns[start:]


def _early_prompt(row: Row) -> Prompt | None:
    if is_missing(row.get("input")):
        return None
    text = cells.converted(row, "input", cells.as_text).strip()
    before, *parts = _ROLE_LINE.split(text)
    if before:
        return text
    turns = [
        {"role": role.lower(), "content": content}
        for role, content in zip(parts[::2], parts[1::2], strict=True)
    ]
    return parts[1] if parts[::2] == ["User"] else turns
