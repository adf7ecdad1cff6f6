"""Each endpoint turns a request's body into pools, and their scores into the reply."""

import base64
import itertools
import struct
import time
import uuid
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from scipy.special import expit

from rocjax.pools.pool import Pool, Prompt, prompt_text
from rocjax.pools.reading import messages
from rocjax.pools.reading.values import Reading
from rocjax.sampling.servers.rewards.apis import ROCJAX_PATH
from rocjax.selection.rule import is_scored
from rocjax.serving.bodies import PoolBody, RewardBody, TextsBody, read_body
from rocjax.support.errors import InputError
from rocjax.support.words import shown

if TYPE_CHECKING:
    from rocjax.serving.model import PoolScores, ServedModel

MOST_RESPONSES = 16_384
MOST_TEXTS = 1024  # each of which may have a prompt of its own; vLLM has the same limit
MOST_CHARACTERS = 2**21  # of a prompt with one response; a tokenizer needs some 200 bytes for each

T = TypeVar("T")
_Cases = list[tuple[Prompt, str]]

_numbers = itertools.count(1)


class TooLarge(InputError):
    """A request is beyond a limit."""


class Work(NamedTuple):
    """What to score, and how to answer then."""

    pools: list[Pool]
    reply: Callable[[list["PoolScores"]], Any]


def score_pool(model: "ServedModel", content: bytes) -> Work:
    body = read_body(PoolBody, content)
    pool = _pool(model, body)

    def reply(scored: list["PoolScores"]) -> dict[str, Any]:
        (found,) = scored
        return {
            "id": body.id,
            "model": model.name,
            "fingerprint": model.card["fingerprint"],
            "scores": found.heads[model.head],
            "heads": found.heads,
            "steps": found.steps,
            "step_scores": found.step_scores,
            "seen_in": model.seen_in(pool),
            "warnings": [
                replace(w, first="this one").sentence(1) for w in found.warnings if w.count
            ],
        } | ({"tallies": [vars(warning) for warning in found.warnings]} if body.tallies else {})

    return Work([pool], reply)


def select(model: "ServedModel", content: bytes) -> Work:
    if model.plan is None:
        raise InputError("This server has no plan to select by. Start it with --plan FILE.")
    body, rule = read_body(PoolBody, content), model.plan.rule
    pool = _pool(model, body)
    pool = pool.take(range(min(len(pool), rule.cap)))

    def reply(scored: list["PoolScores"]) -> dict[str, Any]:
        return {"id": body.id} | model.select(pool, scored[0].heads[model.head] if scored else None)

    return Work([pool] if is_scored(rule) else [], reply)


def get_reward(model: "ServedModel", content: bytes) -> Work:
    body = read_body(RewardBody, content)
    if body.prompts is not None and len(body.prompts) != len(body.query):
        raise InputError(f"query has {len(body.query)} texts, but prompts {len(body.prompts)}.")
    return _of_texts(
        model,
        _split(model, body.query, body.prompts),
        lambda scores: {"rewards": scores, "scores": scores, "extra_logs": {}},
    )


def classify(model: "ServedModel", content: bytes) -> Work:
    """vLLM and SGLang have the same path, with different fields."""
    body = read_body(TextsBody, content)
    cases, single = _cases(model, body)
    if body.text is None and body.input_ids is None:
        fields = {"label": "LABEL_0", "num_classes": 1}
        return _listed(model, body, cases, lambda score: fields | {"probs": [score]})
    names = body.rid or uuid.uuid4().hex
    if isinstance(names, str):
        names = [names] if single else [f"{names}_{at}" for at in range(len(cases))]
    if len(names) != len(cases):
        raise InputError(f"rid has {len(names)} entries, for {len(cases)} texts.")
    tokens: Any = [body.input_ids] if single else body.input_ids
    counts = list(map(len, tokens)) if body.input_ids else [0] * len(cases)

    def embeddings(scores: list[float]) -> Any:
        found = [
            {"embedding": [score], "meta_info": {"id": name, "prompt_tokens": count}}
            for name, count, score in zip(names, counts, scores, strict=True)
        ]
        return found[0] if single else found

    return _of_texts(model, cases, embeddings)


def pooling(model: "ServedModel", content: bytes) -> Work:
    body = read_body(TextsBody, content)
    cases, row = _cases(model, body)[0], {"object": "pooling"}
    return _listed(model, body, cases, lambda score: row | {"data": _encoded(body, score)})


def embeddings(model: "ServedModel", content: bytes) -> Work:
    """SGLang gives a reward here too, as an embedding of one number."""
    body = read_body(TextsBody, content).model_copy(update={"use_activation": False})
    cases, row = _cases(model, body)[0], {"object": "embedding"}
    return _listed(model, body, cases, lambda score: row | {"embedding": _encoded(body, score)})


ENDPOINTS = {
    ROCJAX_PATH: score_pool,
    "/select": select,
    "/get_reward": get_reward,
    "/classify": classify,
    "/pooling": pooling,
    "/v1/embeddings": embeddings,
}


def _new_pool(**fields: Any) -> Pool:
    return Pool(f"request {next(_numbers)}", **fields)


def _pool(model: "ServedModel", body: PoolBody) -> Pool:
    columns = (body.responses, body.steps, body.features, *body.scores.values())
    _check_count(count := max(len(column or ()) for column in columns), MOST_RESPONSES)
    if not count:
        raise InputError("responses: the request has none.")
    if body.prompt is None and model.reads_text and (body.responses or body.steps):
        others = f", but it has {shown(list(body.model_extra))}" if body.model_extra else ""
        raise InputError(f'prompt: the request has none{others}. To score without one, send "".')
    prompt = None if body.prompt is None else _read(messages.as_prompt, body.prompt, "prompt")
    lengths = [
        *map(len, body.responses or ()),
        *(sum(map(len, steps)) for steps in body.steps or ()),
    ]
    _check_length(len(prompt_text(prompt)) + max(lengths, default=0))
    fields = {name: getattr(body, name) for name in ("responses", "steps", "features", "scores")}
    return _new_pool(prompt=prompt, **fields)


def _read(read: Callable[[Any, Reading], T], value: Any, field: str) -> T:
    """Read messages as those of a file are, but refuse what a verifier cannot see."""
    with messages.reading_messages(field) as reading:
        found = read(value, reading)
        if unread := [note for note in reading.notes() if note.endswith(messages.NOT_TEXT)]:
            raise InputError(unread[0].replace(messages.NOT_TEXT, "is not text."))
    return found


def _conversation(value: Any, reading: Reading) -> tuple[Prompt, str]:
    turns = messages.as_turns(value, "user", reading)
    start = messages.after_last_question(turns)
    return turns[:start], messages.response_text(turns[start:], reading)


def _check_count(count: int, most: int) -> None:
    if count > most:
        raise TooLarge(f"The request has {count:,} responses, and the limit is {most:,}.")


def _check_length(length: int) -> None:
    if length > MOST_CHARACTERS:
        raise TooLarge(f"A text has {length:,} characters, and the limit is {MOST_CHARACTERS:,}.")


def _split(
    model: "ServedModel", texts: Sequence[Any], prompts: Sequence[str] | None = None
) -> _Cases:
    _check_count(len(texts), MOST_TEXTS)
    if not texts:
        raise InputError("The request has no text to score.")
    _check_length(max(map(len, [*texts, *(prompts or ())])))
    texts = [text if isinstance(text, str) else model.splitter.decode(text) for text in texts]
    return [
        model.splitter.split(text, prompts[at] if prompts else None)
        for at, text in enumerate(texts)
    ]


def _cases(model: "ServedModel", body: TextsBody) -> tuple[_Cases, bool]:
    """Return each text's prompt and response, and whether the request has one text and no list."""
    forms = (body.input, body.messages, body.text, body.input_ids)
    if len(given := [form for form in forms if form is not None]) != 1:
        raise InputError("Give exactly one of the fields input, messages, text and input_ids.")
    texts: Any = given[0]
    if body.messages:
        prompt, response = _read(_conversation, body.messages, "messages")
        if not prompt:
            raise InputError("messages: there is no turn of the user or the system, so no prompt.")
        _check_length(len(prompt_text(prompt)) + len(response))
        return [(prompt, response)], True
    single = isinstance(texts, str) or (bool(texts) and isinstance(texts[0], int))
    return _split(model, [texts] if single else texts), single


def _of_texts(model: "ServedModel", cases: _Cases, reply: Callable[[list[float]], Any]) -> Work:
    """Neighbours with the same prompt become one pool, in which they share it."""
    pools = [
        _new_pool(prompt=prompt, responses=[response for _, response in alike])
        for prompt, alike in itertools.groupby(cases, lambda case: case[0])
    ]
    return Work(pools, lambda found: reply([s for pool in found for s in pool.heads[model.head]]))


def _encoded(body: TextsBody, value: float) -> list[float] | str:
    if body.encoding_format == "base64":  # which the openai client asks for by default
        return base64.b64encode(struct.pack("<f", value)).decode()
    return [value]


def _listed(
    model: "ServedModel", body: TextsBody, cases: _Cases, row: Callable[[float], dict[str, Any]]
) -> Work:
    """Answer with a list in OpenAI's form, of probabilities unless the request says otherwise."""
    raw = False in (body.use_activation, body.activation) or model.gives_probabilities

    def reply(scores: list[float]) -> dict[str, Any]:
        values = scores if raw else expit(scores).tolist()
        return {
            "id": uuid.uuid4().hex,
            "object": "list",
            "created": int(time.time()),
            "model": model.name,
            "data": [{"index": at, **row(value)} for at, value in enumerate(values)],
            "usage": {"prompt_tokens": 0, "total_tokens": 0},
        }

    return _of_texts(model, cases, reply)
