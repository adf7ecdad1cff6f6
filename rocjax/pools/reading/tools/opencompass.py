"""The `predictions` files of OpenCompass, with a prompt and what the model wrote in each row."""

from typing import Any

from rocjax.pools.cells import BadValue, Row, is_messages, naming, unpacked
from rocjax.pools.reading import messages
from rocjax.pools.reading.values import Reading


def derive(row: Row, reading: Reading) -> list[Row]:
    """Return the prompt, the predictions and the reference in the forms that a pool takes."""
    prompt, prediction, gold = row["origin_prompt"], row["prediction"], row.get("gold")
    if reading.table_separator and messages.is_conversation(spelled := unpacked(prompt)):
        prompt = spelled
    if isinstance(prediction, list):
        prediction = list(map(_text, prediction))
    if _has_rounds(prompt, prediction):
        raise BadValue("its predictions answer the rounds of a dialogue, so they make no pool")
    if is_messages(prompt):
        with naming("origin_prompt"):
            prompt = [messages.as_turn(_as_message(turn), reading) for turn in prompt]
        if not messages.asks(prompt[-1]) and not prompt[-1]["content"]:
            prompt.pop()  # The template's empty turn, which the model was to fill.
    derived = {"origin_prompt": prompt, "prediction": _text(prediction)}
    if isinstance(gold, list | dict) and "reference" not in reading.mapping:
        derived["gold"] = gold[0] if isinstance(gold, list) and len(gold) == 1 else None
        if derived["gold"] is None:
            reading.note(
                "gold is no single answer, so the query has no reference. "
                "--map reference=gold.KEY takes a part of it."
            )
    return [derived]


def _text(prediction: Any) -> Any:
    """Unwrap a prediction that came with the probabilities of its tokens."""
    return prediction.get("prediction", prediction) if isinstance(prediction, dict) else prediction


def _as_message(turn: Any) -> Any:
    """Rename a turn's `prompt` and its role, which is HUMAN, BOT or SYSTEM."""
    if not isinstance(turn, dict) or not isinstance(turn.get("role"), str):
        return turn
    role = messages.usual_role(turn["role"])
    if role not in messages.ROLES and isinstance(turn.get("fallback_role"), str):
        role = messages.usual_role(turn["fallback_role"])
    content = turn.get("content") if turn.get("prompt") is None else turn["prompt"]
    return {"role": role, "content": content}


def _has_rounds(prompt: Any, prediction: Any) -> bool:
    """Whether a list of predictions has one for each round, rather than samples for one prompt."""
    if not isinstance(prompt, list) or not isinstance(prediction, list):
        return False
    if any(isinstance(turn, list) for turn in prompt):
        return True
    turns = [turn for turn in map(_as_message, prompt) if isinstance(turn, dict)]
    replies = [turn["content"] for turn in turns if turn.get("role") == "assistant"]
    # Solved examples have replies too, but the prompt then ends with a question.
    return len(prediction) > 1 and (
        replies.count("") > 1
        or (replies[-len(prediction) :] == prediction and turns[-1].get("role") == "assistant")
    )
