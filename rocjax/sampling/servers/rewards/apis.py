"""The reward endpoints of rocjax, vLLM, SGLang and OpenRLHF: what each is sent, and its reply."""

import dataclasses
import math
import uuid
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from rocjax.pools.pool import Pool
from rocjax.sampling.servers.rewards import texts
from rocjax.sampling.servers.rewards.connection import BadReply, Connection
from rocjax.support.tallies import Tally
from rocjax.support.words import counted, printable, shown
from rocjax.verifiers.transformer.text.markup import Markup

if TYPE_CHECKING:
    from rocjax.verifiers.transformer.text.reader import Reader, Tokens

ROCJAX_PATH = "/score_pool"

_DROPPED = (
    "The chat template drops part of {count} of {total} distinct responses, such as their "
    "reasoning, so the served model does not read it. --text-form verbatim keeps the text."
)
_CUT = "{count} of {total} distinct responses lost their middle, to fit the served model."
_OF_PROMPT = "In {count} of {queries} queries, WARNING The first is {first}."


@dataclasses.dataclass(frozen=True)
class Scored:
    """The reply for some of a pool's responses.

    Attributes:
        scores: `[K, heads]`.
        step_scores: For each head that scores steps, by its position, those of each response.
        steps: The steps into which the server split each response.
        seen_in: "training" or "validation", if the query was in that data of the verifier.
        warnings: What the model does not read. One without a `total` is about the prompt.
    """

    scores: NDArray[np.float64]
    step_scores: Mapping[int, Sequence[Any]] = dataclasses.field(default_factory=dict)
    steps: Sequence[Sequence[str]] = ()
    seen_in: str | None = None
    warnings: Sequence[Tally] = ()


@dataclasses.dataclass(frozen=True)
class Api:
    """One server's way to score.

    Attributes:
        model: The model's name on the server.
        facts: What tells this model from another that may be served at the same address later.
        reader: Makes the tokens, unless the server does.
        reads: The score columns that the model reads.
        identities: For each head, what a plan knows it by, if the server says.
        markup: What comes off the messages from which the server makes the tokens.
        at_once: The most responses in a request.
    """

    connection: Connection
    path: str
    model: str
    facts: Mapping[str, Any]
    reader: "Reader | None" = None
    heads: tuple[str, ...] = ("published",)
    head: int = 0
    reads: tuple[str, ...] = ()
    identities: Sequence[Mapping[str, Any]] = ()
    markup: Markup = dataclasses.field(default_factory=Markup)
    at_once: int = 16

    def score(self, pool: Pool) -> Scored:
        """Score a pool in one request."""
        assert self.reader is not None
        items = self.reader(pool)
        of_prompt = self.reader.prompt_warnings(pool, prompt_cut=any(i.prompt_cut for i in items))
        warnings = [
            Tally(_DROPPED, sum(item.dropped for item in items), len(items)),
            Tally(_CUT, sum(item.cut for item in items), len(items)),
            *(Tally(_OF_PROMPT.replace("WARNING", text), 1) for text in of_prompt),
        ]
        return Scored(np.array(self._rewards(pool, items))[:, None], warnings=warnings)

    def _rewards(self, pool: Pool, items: Sequence["Tokens"]) -> list[float]:
        raise NotImplementedError


class Vllm(Api):
    """`/classify` or `/pooling`. Both give a sigmoid unless they are told not to."""

    def score(self, pool: Pool) -> Scored:
        if self.reader:
            return super().score(pool)
        chat = texts.messages(pool, self.markup)
        return Scored(np.array([self._ask({"messages": chat, "add_generation_prompt": False}, 1)]))

    def _rewards(self, pool: Pool, items: Sequence["Tokens"]) -> list[float]:
        return self._ask({"input": [item.ids.tolist() for item in items]}, len(items))

    def _ask(self, fields: Mapping[str, Any], count: int) -> list[float]:
        def read(reply: Any) -> list[float]:
            rows = _all_of(reply["data"], count)
            _check_order([row["index"] for row in rows], list(range(count)))
            return [_reward(row["data" if self.path == "/pooling" else "probs"]) for row in rows]

        body = {"model": self.model, "use_activation": False, "add_special_tokens": False, **fields}
        return self.connection.ask(self.path, read, lambda: body)


class Sglang(Api):
    """`/classify`, which gives logits. Given a text and not tokens, it could add a second BOS."""

    def _rewards(self, pool: Pool, items: Sequence["Tokens"]) -> list[float]:
        names: list[str] = []

        def body() -> dict[str, Any]:
            # It refuses the id of a request that is under way, as one that timed out may be.
            names[:] = [uuid.uuid4().hex for _ in items]
            return {"input_ids": [item.ids.tolist() for item in items], "rid": names}

        def read(reply: Any) -> list[float]:
            rows = _all_of(reply, len(items))
            _check_order([row["meta_info"]["id"] for row in rows], names)
            for row, item in zip(rows, items, strict=True):
                if (tokens := row["meta_info"]["prompt_tokens"]) < len(item.ids):
                    raise BadReply(
                        f"it read only {tokens} of a text's {len(item.ids)} tokens. "
                        f"Pass --max-length {tokens}"
                    )
            return [_reward(row["embedding"]) for row in rows]

        return self.connection.ask(self.path, read, body)


class OpenRlhf(Api):
    """`/get_reward`, which gives logits. Its reply has nothing by which to check the order."""

    def _rewards(self, pool: Pool, items: Sequence["Tokens"]) -> list[float]:
        assert self.reader is not None
        body = {"query": texts.openrlhf_texts(self.reader, pool, items)}
        return self.connection.ask(
            self.path, lambda reply: _numbers(reply["rewards"], len(items)), lambda: body
        )


class Rocjax(Api):
    """`rocjax serve`, which takes a pool and gives what `rocjax score` would add to it."""

    def score(self, pool: Pool) -> Scored:
        body = {
            "id": uuid.uuid4().hex,
            "prompt": pool.prompt or "",
            "responses": None if pool.responses is None else list(pool.responses),
            "steps": None if pool.steps is None else list(map(list, pool.steps)),
            "features": None if pool.features is None else pool.features.tolist(),
            "scores": {name: pool.column(name).tolist() for name in self.reads},
            "tallies": True,
        }

        def read(reply: Any) -> Scored:
            if reply["id"] != body["id"]:
                raise BadReply("to another request")
            if reply["fingerprint"] != self.facts["fingerprint"]:
                raise BadReply("it now serves another model than at the start")
            scores = np.array([_numbers(reply["heads"][head], len(pool)) for head in self.heads]).T
            step_scores = {
                self.heads.index(head): [
                    [None if value is None else _number(value) for value in response]
                    for response in _all_of(column, len(pool))
                ]
                for head, column in reply["step_scores"].items()
            }
            steps = _all_of(reply["steps"], len(pool)) if step_scores else ()
            warnings = [
                Tally(printable(fields["message"]), int(fields["count"]), int(fields["total"]))
                for fields in reply["tallies"]
            ]
            return Scored(scores, step_scores, steps, reply["seen_in"], warnings)

        return self.connection.ask(self.path, read, lambda: body)


def _all_of(rows: Any, count: int) -> list[Any]:
    if not isinstance(rows, list):
        raise TypeError
    if len(rows) != count:
        given = counted(len(rows), "score", "scores")
        raise BadReply(f"with {given} for {counted(count, 'response', 'responses')}")
    return rows


def _numbers(values: Any, count: int) -> list[float]:
    return list(map(_number, _all_of(values, count)))


def _check_order(given: list[Any], asked: list[Any]) -> None:
    if given != asked:
        raise BadReply("not in the order of the request")


def _reward(outputs: Any) -> float:
    """The one output of a text. A model that scores each token has its reward at the last."""
    if isinstance(outputs[-1], list):
        outputs = outputs[-1]
    if len(outputs) != 1:
        raise BadReply(f"with {len(outputs)} numbers for a text, where a reward model gives one")
    return _number(outputs[0])


def _number(value: Any) -> float:
    if type(value) not in (int, float) or not math.isfinite(value):
        raise BadReply(f"with {shown(value)} in place of a finite number")
    return float(value)
