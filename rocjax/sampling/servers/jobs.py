"""Many requests: bounded concurrency, a progress bar, and going on when a question fails."""

import dataclasses
import functools
import hashlib
import itertools
import json
import logging
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from rocjax.pools import Pool
from rocjax.pools.views import chained
from rocjax.sampling.servers.client import Messages, Server
from rocjax.sampling.servers.failures import Failure, ServerError
from rocjax.sampling.servers.journal import Journal
from rocjax.sampling.servers.replies import Reply, Usage, report
from rocjax.sampling.servers.workers import Workers
from rocjax.support.words import counted

log = logging.getLogger(__name__)

# When so many questions fail in a row, the fault is taken to lie with the server or the settings.
_MAX_BROKEN = 5
_MAX_REFUSED = 20
_REASONS_SHOWN = 10


class PartialJobError(ServerError):
    """Some questions failed, and the others were finished.

    Attributes:
        pools: The pools that were finished.
        failed: The cause of each failure, by the question's id.
    """

    def __init__(
        self, message: str, pools: Sequence[Pool] = (), failed: Mapping[str, str] | None = None
    ) -> None:
        super().__init__(message)
        self._pools, self.failed = pools, dict(failed or {})

    @functools.cached_property
    def pools(self) -> list[Pool]:
        """The pools that were finished. A command never asks for them all at once."""
        return list(self._pools)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (str(self), self.pools, self.failed)


def digest(*parts: Any) -> str:
    """Name a JSON value by its content."""
    return hashlib.blake2b(json.dumps(parts, sort_keys=True).encode(), digest_size=12).hexdigest()


@dataclasses.dataclass(frozen=True)
class Request:
    """One wanted reply.

    Attributes:
        key: A digest of all that decides the reply. It finds the reply in a journal, so replies
            made with other settings can never be mixed in, and it seeds the server.
        messages: The conversation.
        origin: What an error message says the request was for.
        question: The position of its question in the job.
        number: Its position among that question's requests.
    """

    key: str
    messages: Messages
    origin: str
    question: int
    number: int


@dataclasses.dataclass
class _Failures:
    """The questions that failed, and whether the job should go on without them."""

    causes: dict[int, str] = dataclasses.field(default_factory=dict)
    broken_in_a_row: int = 0
    refused: int = 0

    def add(self, request: Request, error: ServerError, *, any_reply: bool) -> None:
        """Note a failure, and raise it if the other questions would fail too."""
        cause = f"{request.origin}: {error}"
        if error._failure not in (Failure.TOO_LONG, Failure.REFUSED, Failure.BROKEN):
            raise ServerError(cause) from None
        if request.question in self.causes:
            return
        self.causes[request.question] = cause
        self.broken_in_a_row += error._failure is Failure.BROKEN
        self.refused += error._failure is Failure.REFUSED
        if self.broken_in_a_row >= _MAX_BROKEN or (self.refused >= _MAX_REFUSED and not any_reply):
            raise ServerError(f"One question after another has failed. {cause}") from None


def _batches(requests: Iterable[Request], size: int) -> Iterator[list[Request]]:
    """Join neighbours with the same messages, which one request with `n` can serve."""
    for _, alike in itertools.groupby(requests, lambda r: (r.question, r.messages)):
        while batch := list(itertools.islice(alike, size)):
            yield batch


def collect(
    server: Server,
    requests: Callable[[], Iterable[Request]],
    sampling: Mapping[str, Any],
    keep: Callable[[Request, Reply], None],
    journal: Journal | None = None,
    *,
    progress: bool = False,
) -> dict[int, str]:
    """Pass each reply to `keep`, and ask for those that the journal lacks.

    It holds no reply itself, and calls `requests` twice, so that the texts of a large job are never
    all in memory. A question fails if any of its requests does.

    Returns:
        The cause of each failure, by the question's position.
    """
    from tqdm.auto import tqdm

    usage, total = Usage(one_token="logprobs" in sampling), 0
    for request in requests():
        total += 1
        if journal is not None and (reply := journal.get(request.key)):
            keep(request, reply)
            usage.add(reply)
    found = usage.counts["replies"]
    if journal is not None:
        journal.check_resumed(found, total)
    missing = (request for request in requests() if journal is None or request.key not in journal)
    server._completions  # noqa: B018  (made once, before the threads share it)
    workers, failures = Workers(min(server.concurrency, total - found)), _Failures()

    def serve(batch: list[Request]) -> None:
        while batch and not (workers.stopping or batch[0].question in failures.causes):
            seed = int(batch[0].key, 16) % 2**31
            try:
                got = server.complete(batch[0].messages, len(batch), seed=seed, **sampling)
            except ServerError as error:
                with workers.lock:
                    failures.add(batch[0], error, any_reply=usage.counts["replies"] > 0)
                return
            arrived, batch = list(zip(batch, got, strict=False)), batch[len(got) :]
            with workers.lock:
                if workers.abandoned:
                    return
                for request, reply in arrived:
                    keep(request, reply)  # first, so that a reply which it refuses is not stored
                    usage.add(reply)
                if journal is not None:
                    journal.add({request.key: reply for request, reply in arrived})
                failures.broken_in_a_row = 0
                bar.update(len(arrived))

    with tqdm(total=total, initial=found, unit="reply", disable=not progress) as bar:
        workers.run(_batches(missing, server.max_n), serve)
    if progress and usage.counts["replies"]:
        report(usage)
    return dict(sorted(failures.causes.items()))


def ask(server: Server, requests: Sequence[Request], sampling: Mapping[str, Any]) -> list[Reply]:
    """Return the replies for a single question, or raise its failure."""
    replies: dict[int, Reply] = {}

    def keep(request: Request, reply: Reply) -> None:
        replies[request.number] = reply

    if failed := collect(server, lambda: requests, sampling, keep):
        raise ServerError(*failed.values())
    return [replies[request.number] for request in requests]


def finish(
    questions: Sequence[Pool],
    causes: Mapping[int, str],
    pools: Sequence[Pool],
    journal: Journal | None,
    unchanged: Sequence[Pool] = (),
) -> None:
    """Write the finished `pools` and any that stay `unchanged`, then raise the failures."""
    if journal is not None and (pools or not causes):
        journal.save(chained(pools, unchanged), partial=bool(causes))
    if not causes:
        return
    for cause in itertools.islice(causes.values(), _REASONS_SHOWN):
        log.warning("%s", cause)
    failed = {questions[position].id: cause for position, cause in causes.items()}
    message = f"{len(causes):,} of {counted(len(questions))} failed: "
    message += ", ".join(map(repr, failed)) + "."
    if journal is not None and pools:
        message += f" The other {len(pools):,} are written to {journal.out}"
        message += ", followed by the failed ones with no new score." if unchanged else "."
    raise PartialJobError(message, pools, failed)
