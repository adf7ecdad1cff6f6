"""A served reward model, with the methods of a trained verifier."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rocjax.pools.overlap import warn_seen
from rocjax.pools.pool import Pool, Prompt, distinct_responses, given_pool, take
from rocjax.pools.score_notes import refuse_taken, score_columns, with_score_note
from rocjax.sampling.servers import access
from rocjax.sampling.servers.failures import Failure, ServerError
from rocjax.sampling.servers.rewards import apis, texts
from rocjax.sampling.servers.rewards.connection import Connection
from rocjax.sampling.servers.rewards.discovery import APIS, discover, split_address
from rocjax.sampling.servers.threads import run_concurrently
from rocjax.support.errors import check_known, check_whole
from rocjax.support.progress import progress_bar
from rocjax.support.tallies import Tally, tally

_CHARACTERS_AT_ONCE = 2**19  # in a request, with the prompt counted for each response
_CONSTANT_AFTER = 8  # distinct texts with one score
_CUT_HINT = " Pass --max-length, and longer texts will lose their middle."


class ServedVerifier:
    """A reward model behind vLLM, SGLang, OpenRLHF's reward server or `rocjax serve`.

    It asks the server about itself when it is made. `rocjax.load_verifier(url)` makes one with the
    default settings.

    Args:
        url: The server's root, such as `http://localhost:8000`, or its reward endpoint.
        head: The objective whose head scores, if a served run has several.
        api: `rocjax`, `vllm`, `sglang` or `openrlhf`. By default the server is asked.
        model: The model's name on a server that has several.
        tokenizer: The Hub name or folder of the model's tokenizer and chat template. OpenRLHF needs
            it. SGLang names its own, and so does vLLM.
        text_form: The text that the model reads, as for `load_verifier`.
        max_length: The most tokens that the server reads. A longer text loses its middle.
        api_key_env: The environment variable that holds the key, if the server needs one.
        concurrency: The most requests under way at once.
        retries: Further tries, with back-off, after a 429, a 5xx, a time-out or a broken reply.
        timeout: Seconds to wait for a reply.

    Attributes:
        name: The last part of the model's name on the server.
        heads: The objective of each head of a served run, and otherwise `("published",)`.
        head: The position of the head that `score` and `score_pools` use.
    """

    def __init__(
        self,
        url: str,
        head: str | None = None,
        *,
        api: str | None = None,
        model: str | None = None,
        tokenizer: str | None = None,
        text_form: str | None = None,
        max_length: int | None = None,
        api_key_env: str = access.REWARD_KEY_ENV,
        concurrency: int = 8,
        retries: int = 5,
        timeout: float = 600.0,
    ) -> None:
        access.check_address(url, "http://localhost:8000")
        access.check_limits(concurrency, retries, timeout)
        if max_length is not None:
            check_whole("max_length", max_length, 16)
        if api is not None:
            check_known(api, APIS, f"There is no API {api!r}.")
        key = access.read_key(api_key_env, required=api_key_env != access.REWARD_KEY_ENV)
        root, endpoint = split_address(url)
        self._concurrency, self._varies = concurrency, False
        connection = Connection(root, key, retries, timeout)
        self._api = discover(connection, endpoint, api, model, tokenizer, text_form, max_length)
        self.name = self._api.model.rstrip("/").rpartition("/")[2] or "served"
        self.heads = self._api.heads
        if head is not None:
            check_known(head, self.heads, f"{root} has no head {head!r}.")
        self.head = self._api.head if head is None else self.heads.index(head)

    def __repr__(self) -> str:
        return f"<ServedVerifier {self.name!r} at {self._api.connection.root}>"

    @property
    def _columns(self) -> Sequence[str]:
        """The score columns that it reads, which a plan must pay for and a sampler compute."""
        return self._api.reads

    @property
    def _identities(self) -> Sequence[Mapping[str, Any]]:
        """For each head, what a plan knows it by."""
        reader = self._api.reader
        text = {"text_form": reader.form, "max_length": reader.max_length} if reader else {}
        return self._api.identities or [{"model": self._api.model, **text}] * len(self.heads)

    def identity(self) -> dict[str, Any]:
        """Return what tells this model and its text from others, as JSON. It holds no key."""
        api = self._api
        reading = texts.describe(api.reader) if api.reader else {}
        return {"api": type(api).__name__.lower(), "model": api.model, **api.facts, **reading}

    def score(self, prompt: Prompt | None, responses: Sequence[Any]) -> NDArray[np.float64]:
        """Score the responses to one prompt.

        Args:
            prompt: A string or a list of chat messages, or None for a verifier that reads no text.
            responses: K texts. For a served run on features or score columns, K rows of numbers.

        Returns:
            `[K]` scores. Higher is better.
        """
        return self.score_pools([given_pool(prompt, responses, self._columns)])[0]

    def score_pools(self, pools: Sequence[Pool]) -> list[NDArray[np.float64]]:
        """Score the responses of many queries, with several requests under way at once.

        Args:
            pools: The pools, with what the model reads.

        Returns:
            For each pool, its `[K]` scores.
        """
        return [found.scores[:, self.head] for found in self._score_heads(pools)]

    def add_scores(self, pools: Sequence[Pool], name: str | None = None) -> list[Pool]:
        """Add the model's scores to pools as a column. It refuses to replace one.

        Args:
            pools: The pools to score.
            name: The column's name, by default the verifier's. With several heads, each gets the
                column `name/OBJECTIVE`.

        Returns:
            New pools with the added scores, in the same order.
        """
        name = name or self.name
        refuse_taken(pools, names := score_columns(name, self.heads))
        scored, seen = [], dict[str, list[Pool]]()
        for pool, found in zip(pools, self._score_heads(pools), strict=True):
            note = {"reads": list(self._columns), "seen_in": found.seen_in}
            for column, scores, identity in zip(
                names, found.scores.T, self._identities, strict=True
            ):
                pool = pool.with_scores(column, scores)
                pool = with_score_note(pool, column, identity=identity, **note)
            if by_step := {names[head]: column for head, column in found.step_scores.items()}:
                step_scores = {**pool.step_scores, **by_step}
                pool = dataclasses.replace(pool, steps=found.steps, step_scores=step_scores)
            if found.seen_in:
                seen.setdefault(found.seen_in, []).append(pool)
            scored.append(pool)
        for role, shared in seen.items():
            warn_seen(shared, len(pools), f"the {role} data of {name}")
        return scored

    def _score_heads(self, pools: Sequence[Pool]) -> list[apis.Scored]:
        places: list[NDArray[np.intp]] = []
        parts: list[dict[int, apis.Scored]] = [{} for _ in range(len(pools))]

        def send(position: int, rows: NDArray[np.intp], part: Pool) -> Iterator[int]:
            try:
                parts[position][rows[0]] = self._api.score(part)
            except ServerError as error:
                which = f"s {rows[0]} to {rows[-1]}" if len(rows) > 1 else f" {rows[0]}"
                hint = _CUT_HINT * (error._failure is Failure.TOO_LONG)
                raise ServerError(f"{part.origin}, response{which}: {error}{hint}") from None
            yield len(rows)

        def requests() -> Iterator[Iterator[int]]:
            for position, pool in enumerate(pools):
                places.append(place := self._distinct(pool))
                for rows in self._in_requests(pool, np.unique(place, return_index=True)[1]):
                    yield send(position, rows, pool.take(rows))

        with progress_bar(None, "scoring", unit="response", leave=False) as bar:
            run_concurrently(requests(), bar.update, self._concurrency)
        found, warnings = [], list[Tally]()
        for position, (replies, place) in enumerate(zip(parts, places, strict=True)):
            ordered = [replies[start] for start in sorted(replies)]
            found.append(_joined(ordered, place, len(self.heads)))
            # Each of a pool's requests repeats the warnings about its prompt.
            counted = [warning for part in ordered for warning in part.warnings]
            counted = [w for at, w in enumerate(counted) if w.total or w not in counted[:at]]
            warnings += [dataclasses.replace(w, first=pools[position].origin) for w in counted]
        tally(warnings, len(found))
        self._check_varies([part.scores for pool in parts for part in pool.values()])
        return found

    def _check_varies(self, replies: Sequence[NDArray[np.float64]]) -> None:
        """Point out a server that has so far given every text the same score."""
        scores = np.concatenate([[], *(reply[:, self.head] for reply in replies)])
        self._varies |= len(set(scores)) > 1
        if self._varies or len(scores) < _CONSTANT_AFTER:
            return
        said = f"{self._api.connection.root} gives every response the same score, {scores[0]:g}"
        if scores[0] == 1 and isinstance(self._api, apis.Vllm | apis.Sglang):
            raise ServerError(
                f"{said}, as a softmax or a normalisation of one output does. Turn that off in "
                "the server's pooler settings, or serve the model with `rocjax serve`."
            )
        tally([Tally(f"{said}, so they all tie.", 1)], 1)

    def _distinct(self, pool: Pool) -> NDArray[np.intp]:
        """Number the responses. Repeats are sent once, so that they tie whatever the batch."""
        others = pool.features is not None or pool.steps is not None or pool.responses is None
        if not len(pool) or (others and isinstance(self._api, apis.Rocjax)):
            return np.arange(len(pool))
        return distinct_responses(pool, self._columns)[1]

    def _in_requests(self, pool: Pool, rows: NDArray[np.intp]) -> Iterator[NDArray[np.intp]]:
        start, size, prompt = 0, 0, len(pool.prompt_text)
        for at, row in enumerate(rows):
            length = prompt + (0 if pool.responses is None else len(pool.responses[row]))
            full = at - start == self._api.at_once or size + length > _CHARACTERS_AT_ONCE
            if full and at > start:
                yield rows[start:at]
                start, size = at, 0
            size += length
        if len(rows):
            yield rows[start:]


def _joined(parts: Sequence[apis.Scored], place: NDArray[np.intp], heads: int) -> apis.Scored:
    """Join the replies for a pool's distinct responses, and give each repeat its scores."""
    step_scores: dict[int, list[Any]] = {}
    for part in parts:
        for head, column in part.step_scores.items():
            step_scores.setdefault(head, []).extend(column)
    steps = [response for part in parts for response in part.steps]
    return apis.Scored(
        np.concatenate([np.zeros((0, heads)), *(part.scores for part in parts)])[place],
        {head: take(column, place) for head, column in step_scores.items()},
        take(steps, place) if steps else (),
        next((part.seen_in for part in parts if part.seen_in), None),
    )
