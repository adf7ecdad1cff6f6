"""Many requests: bounded concurrency, a progress bar, and going on when a question fails."""

import dataclasses
import functools
import hashlib
import itertools
import json
import logging
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

from rocjax.pools import Pool
from rocjax.pools.views import chained
from rocjax.sampling.servers.client import Messages, Server
from rocjax.sampling.servers.failures import Failure, ServerError
from rocjax.sampling.servers.output import JobOutput
from rocjax.sampling.servers.replies import Reply, report_usage, usage_of
from rocjax.sampling.servers.threads import run_concurrently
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
    output: JobOutput | None = None,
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

    usage, in_a_row, causes = Counter[str](), Counter[Failure](), dict[int, str]()

    def take(request: Request, reply: Reply) -> None:
        keep(request, reply)
        usage.update(usage_of(reply, one_token="logprobs" in sampling))

    def send(batch: list[Request]) -> Iterator[tuple[list[Request], list[Reply] | ServerError]]:
        while batch and batch[0].question not in causes:
            seed = int(batch[0].key, 16) % 2**31
            try:
                replies = server.complete(batch[0].messages, len(batch), seed=seed, **sampling)
            except ServerError as error:
                yield batch, error
                return
            yield batch[: len(replies)], replies
            batch = batch[len(replies) :]

    def fail(request: Request, error: ServerError) -> None:
        """Note a failure, and raise it if the other questions would fail too."""
        cause = f"{request.origin}: {error}"
        if error._failure not in (Failure.TOO_LONG, Failure.REFUSED, Failure.BROKEN):
            raise ServerError(cause)
        in_a_row[error._failure] += request.question not in causes
        causes.setdefault(request.question, cause)
        all_refused = in_a_row[Failure.REFUSED] >= _MAX_REFUSED and not usage["replies"]
        if all_refused or in_a_row[Failure.BROKEN] >= _MAX_BROKEN:
            raise ServerError(f"One question after another has failed. {cause}")

    def receive(result: tuple[list[Request], list[Reply] | ServerError]) -> None:
        batch, replies = result
        if isinstance(replies, ServerError):
            return fail(batch[0], replies)
        for request, reply in zip(batch, replies, strict=True):
            take(request, reply)  # first, so that a reply which `keep` refuses is not stored
        if output:
            output.add(zip([request.key for request in batch], replies, strict=True))
        in_a_row.clear()
        bar.update(len(batch))

    total = 0
    for request in requests():
        total += 1
        if output and (offset := output.offset(request.key)):
            take(request, output.reply_at(offset))
    found = usage["replies"]
    if output:
        output.check_resumed(found, total)
    missing = (request for request in requests() if not (output and output.offset(request.key)))
    server._completions, server._retries  # noqa: B018  (made once, before the threads share them)
    with tqdm(total=total, initial=found, unit="reply", disable=not progress) as bar:
        tasks = map(send, _batches(missing, server.max_n))
        run_concurrently(tasks, receive, min(server.concurrency, total - found))
    if progress and usage:
        report_usage(usage)
    return dict(sorted(causes.items()))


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
    output: JobOutput | None,
    unchanged: Sequence[Pool] = (),
) -> None:
    """Write the finished `pools` and any that stay `unchanged`, then raise the failures."""
    if output and (pools or not causes):
        output.save(chained(pools, unchanged), partial=bool(causes))
    if not causes:
        return
    for cause in itertools.islice(causes.values(), _REASONS_SHOWN):
        log.warning("%s", cause)
    failed = {questions[position].id: cause for position, cause in causes.items()}
    message = f"{len(causes):,} of {counted(len(questions))} failed: "
    message += ", ".join(map(repr, failed)) + "."
    if output and pools:
        message += f" The other {len(pools):,} are written to {output.path}"
        message += ", followed by the failed ones with no new score." if unchanged else "."
    raise PartialJobError(message, pools, failed)
