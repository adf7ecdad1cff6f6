"""The JSON logs of inspect, which have a sample for each query and epoch."""

from typing import Any

from rocjax.pools.cells import Row, as_object, naming, unpacked
from rocjax.pools.reading import messages
from rocjax.pools.reading.messages import Turn
from rocjax.pools.reading.values import Reading

_GRADES = {"C": 1, "I": 0, "N": 0, "P": 0.5}
_TRANSCRIPTS = ("events", "events_data", "transcript", "timelines", "store", "error_retries")


def samples(document: dict[str, Any]) -> list[Any] | None:
    """Return a log's samples, each with the log's first scorer, or None if it is no log."""
    if not (isinstance(document.get("eval"), dict) and "task" in document["eval"]):
        return None
    rows = document.get("samples") or []
    if not isinstance(rows, list) or not all(isinstance(row, dict) for row in rows):
        return None
    # The order of an object's keys may not survive another tool, but that of these lists does.
    listed = (document["eval"].get("scorers"), as_object(document.get("results")).get("scores"))
    names = [as_object(s).get("name") for some in listed if isinstance(some, list) for s in some]
    used = sorted({name for row in rows for name in as_object(row.get("scores"))})
    scorer = next((name for name in (*names, *used) if name in used), None)
    return [
        {key: value for key, value in row.items() if key not in _TRANSCRIPTS} | {"scorer": scorer}
        for row in rows
    ]


def derive(row: Row, reading: Reading) -> list[Row]:
    """Return a sample's prompt, response and label, or no row if the sample did not finish."""
    scores = as_object(row.get("scores"))
    scorer = row.get("scorer") or min(scores, default=None)
    if row.get("error") and not scores:
        cause = str(as_object(row["error"]).get("message", row["error"]))[:200]
        reading.note("the sample failed, so it is left out.", f"The first error is: {cause}")
        return []
    values = {name: _value(as_object(score).get("value")) for name, score in scores.items()}
    if scorer and reading.mapping.get("label") != "" and values.get(scorer) is None:
        reading.note(f"the sample has no score from {scorer!r}, so it is left out.")
        return []
    with naming("messages"):
        prompt, turns = _conversation(row, reading)
        if not all(map(messages.asks, turns)):
            reply = messages.response_text(turns, reading)
        elif scores:  # It counts in inspect's accuracy, which would be too high without it.
            reading.note("the sample has a score but no reply, so its response is empty.")
            reply = ""
        else:
            reading.note("the sample has no reply of the model, so it is left out.")
            return []
    derived: dict[str, Any] = {"input_messages": prompt, "reply": reply}
    for choice in _choices(row)[:1]:
        derived |= messages.cut_off_column(choice.get("stop_reason"))
    if scorer and "label" not in reading.mapping:
        if is_partial := values[scorer] == _GRADES["P"]:
            reading.note("a partly correct response counts as wrong.")
        verdicts = values | {scorer: 0} if is_partial else values
        derived["first_scorer"] = reading.chosen_label("scorer", scorer, verdicts, "values")
    target = row.get("target")
    if isinstance(target, list) and len(target) > 1:
        reading.note("the sample has several targets, so it has no reference.")
        target = None
    elif isinstance(target, list):
        target = next(iter(target), None)
    return [derived | {"values": values, "single_target": target}]


def _value(value: Any) -> Any:
    """A scorer's value, with its letter grades as the numbers that inspect gives them."""
    if isinstance(value, dict):
        return {name: _value(item) for name, item in value.items()}
    if isinstance(value, str):
        return _GRADES.get(value, value)
    return value if value == value else None  # An unscored sample has NaN.


def _choices(row: Row) -> list[dict[str, Any]]:
    choices = as_object(row["output"]).get("choices")
    return list(map(as_object, choices)) if isinstance(choices, list) else []


def _conversation(row: Row, reading: Reading) -> tuple[list[Turn], list[Turn]]:
    """Return the turns before the model's first, and those from there on."""
    choices = _choices(row)
    if len(choices) > 1:
        reading.note("inspect scores only a sample's first choice, so the others are left out.")
    finished = not choices or messages.is_finished(choices[0].get("stop_reason"), reading)
    attachments = as_object(row.get("attachments"))
    prompt, reply = list[Turn](), list[Turn]()
    if isinstance(logged := _resolved(unpacked(row.get("messages")), attachments), list):
        turns = [
            messages.as_turn(message, reading, finished=finished or at < len(logged))
            for at, message in enumerate(logged, 1)
        ]
        generated = (i for i, message in enumerate(logged) if message.get("source") == "generate")
        start = next(generated, messages.after_last_question(turns))
        prompt, reply = turns[:start], turns[start:]
    prompt = prompt or messages.as_turns(_resolved(row["input"], attachments), "user", reading)
    # Scorers read the output, which an agent or a solver may have set apart from the messages.
    if choices and (message := _resolved(choices[0].get("message"), attachments)):
        output = messages.as_turn(message, reading, finished=finished)
        if all(output["content"] not in turn["content"] for turn in reply):
            reply.append(output)
    return prompt, reply


def _resolved(value: Any, attachments: dict[str, Any]) -> Any:
    """Put back the texts that the log stores apart."""
    if isinstance(value, str) and value.startswith("attachment://"):
        return attachments.get(value.removeprefix("attachment://"), value)
    if isinstance(value, list):
        return [_resolved(item, attachments) for item in value]
    if isinstance(value, dict):
        return {key: _resolved(item, attachments) for key, item in value.items()}
    return value
