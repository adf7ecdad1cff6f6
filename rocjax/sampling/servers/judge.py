"""A language model as a verifier: it rates a response from 0 to 10, or says Yes or No."""

import dataclasses
import functools
import itertools
import logging
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rocjax.pools import Pool
from rocjax.pools.lazy import updated
from rocjax.pools.pool import Prompt, prompt_text
from rocjax.pools.views import mapped
from rocjax.sampling.servers import jobs, verdicts
from rocjax.sampling.servers.client import Server
from rocjax.sampling.servers.output import JobOutput, job_output
from rocjax.sampling.servers.replies import Reply
from rocjax.sampling.servers.settings import SamplingSettings
from rocjax.support.errors import InputError, check_whole
from rocjax.support.files import PathLike
from rocjax.verifiers.transformer.text.markup import Markup, conversation

log = logging.getLogger(__name__)


@dataclasses.dataclass(frozen=True, eq=False)
class Judge(SamplingSettings):
    """A model that scores responses. It sees the prompt and the response, never the reference.

    Attributes:
        server: Where the model runs.
        repeats: Verdicts for each response. Its score is the mean of the readable ones.
        fallback: The score of a response none of whose verdicts is readable.
        system: A system message to use in place of the built-in one.
        temperature: The sampling temperature.
        max_tokens: The longest reply; None leaves it to the server.
        seed: Decides the seed that goes with each request.
        top_p: Nucleus sampling's share of the probability; None leaves it to the server.
        top_k: How many of the likeliest tokens are sampled from; None leaves it to the server.
        extra_body: Further fields of each request, such as `chat_template_kwargs`.
        yes_probability: Ask for one token, and score by the probability of Yes against No. That is
            one request for each response, whatever `repeats` is.
    """

    server: Server
    repeats: int = 5
    fallback: float = 0.5
    system: str | None = None
    temperature: float = 1.0
    max_tokens: int | None = None
    seed: int = 0
    top_p: float | None = None
    top_k: int | None = None
    extra_body: Mapping[str, Any] | None = None
    yes_probability: bool = False
    _calls: Iterator[int] = dataclasses.field(
        default_factory=itertools.count, init=False, repr=False
    )
    _identities = ({"weights": "a judge"},)  # so that a sampler refuses it with a run's plan

    def __post_init__(self) -> None:
        check_whole("repeats", self.repeats, 1)
        self._sampling()
        if not 0 <= self.fallback <= 1:
            raise InputError(f"fallback is {self.fallback}, but a score is from 0 to 1.")

    @property
    def _system(self) -> str:
        usual = verdicts.YES_NO_INSTRUCTION if self.yes_probability else verdicts.INSTRUCTION
        return usual if self.system is None else self.system

    @property
    def _repeats(self) -> int:
        return 1 if self.yes_probability else int(self.repeats)

    @property
    def _fields(self) -> dict[str, Any]:
        return (verdicts.YES_NO_FIELDS if self.yes_probability else {}) | self._sampling()

    def _requests(self, pools: Sequence[Pool], call: int | None) -> Iterator[jobs.Request]:
        settings = self._fields
        question = verdicts.YES_NO_QUESTION if self.yes_probability else verdicts.QUESTION
        for position, pool in enumerate(pools):
            pool.need("prompt")
            prompt, responses = conversation(pool, pool.need("responses"), Markup())
            for row, response in enumerate(responses):
                text = question.format(prompt=prompt_text(prompt), response=response)
                messages = [{"role": "system", "content": self._system}] if self._system else []
                messages.append({"role": "user", "content": text})
                asked = jobs.digest(self.seed, self.server.model, settings, messages)
                origin = f"{pool.origin}, response {row}"
                for repeat in range(self._repeats):
                    key = jobs.digest(asked, pool.id, call, row, repeat)
                    yield jobs.Request(
                        key, messages, origin, position, row * self._repeats + repeat
                    )

    def _read(self, reply: Reply) -> float:
        """Return a reply's verdict, or NaN if it is unreadable."""
        if self.yes_probability:
            verdicts.check_top_tokens(reply)
        read = verdicts.read_yes_probability if self.yes_probability else verdicts.read_verdict
        return np.nan if (verdict := read(reply)) is None else verdict

    def _average(self, found: NDArray[np.float64]) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
        """Return each response's score and its number of readable verdicts."""
        found = found.reshape(-1, self._repeats)
        readable = np.isfinite(found).sum(axis=1)
        means = np.nansum(found, axis=1) / np.maximum(readable, 1)
        # Rounding makes equal means tie, in whatever order their verdicts were summed.
        means = means if self.yes_probability else np.round(means, 10)
        return np.where(readable > 0, means, self.fallback), readable

    def _warn(self, found: NDArray[np.float64]) -> None:
        unreadable = np.isnan(found).reshape(-1, self._repeats)
        if unreadable.any():
            log.warning(
                "%d of %d verdicts were unreadable and are left out. "
                "%d responses have no readable verdict and score %g.",
                *(unreadable.sum(), unreadable.size, unreadable.all(axis=1).sum(), self.fallback),
            )
        counts = np.unique(found[np.abs(found - 0.5) > 0.49], return_counts=True)[1]
        if self.yes_probability and (tied := counts[counts > 1].sum()):
            log.warning(
                "%d of %d responses tie with another, because the server gives sure verdicts the "
                "same probability. To rank them, use a model that lists both Yes and No, or leave "
                "out --yes-probability and raise --repeats.",
                *(tied, found.size),
            )

    def score(self, prompt: Prompt, responses: Sequence[str]) -> NDArray[np.float64]:
        """Return a score from 0 to 1 for each response, as `judge_pools` would.

        Args:
            prompt: The question, as text or as chat messages.
            responses: The K texts to judge.

        Returns:
            `[K]` scores, each the mean of that response's readable verdicts.
        """
        pool = Pool("prompt", prompt, responses=responses)
        requests = list(self._requests([pool], next(self._calls)))
        found = np.array([*map(self._read, jobs.ask(self.server, requests, self._fields))], float)
        self._warn(found)
        return self._average(found)[0]


def judge_pools(
    pools: Sequence[Pool],
    judge: Judge,
    name: str = "judge",
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> list[Pool]:
    """Return the pools with the judge's scores added.

    They also get `NAME_verdicts`, the readable counts, and `NAME_sampling`, the judge's settings.

    Args:
        pools: Pools with a prompt and responses.
        judge: The model and its settings.
        name: The new score column.
        out: The pool file to write. Until it is written, replies are kept in `OUT.journal`, from
            which the same call resumes.
        overwrite: Whether `out`, and a score column of that name, may be replaced.

    Returns:
        The pools in the same order, with the new column.

    Raises:
        PartialJobError: If some queries failed. The others' pools are written first.
        ServerError: If the job cannot go on.
    """
    return list(judge_lazily(pools, judge, name, out=out, overwrite=overwrite))


def judge_lazily(
    pools: Sequence[Pool], judge: Judge, name: str, *, out: PathLike | None, overwrite: bool
) -> Sequence[Pool]:
    """Do what `judge_pools` does, but hold only a number for each verdict, and return a view."""
    sizes, found = {}, []
    for pool in pools:
        if not overwrite and name in pool.scores:
            raise InputError(
                f"There is a score column {name!r}. Pass another --name, or --overwrite."
            )
        sizes[pool.id] = len(pool)
        found.append(np.full(len(pool) * judge._repeats, np.nan))
    sampling = judge._recorded() | {
        "system": judge._system,
        "repeats": judge._repeats,
        "fallback": float(judge.fallback),
    }
    if judge.yes_probability:
        sampling |= {"max_tokens": judge._fields["max_tokens"], "yes_probability": True}

    def keep(request: jobs.Request, reply: Reply) -> None:
        found[request.question][request.number] = judge._read(reply)

    def with_scores(position: int) -> Pool:
        pool, (scores, readable) = pools[position], judge._average(found[position])
        added = {f"{name}_verdicts": readable.tolist(), f"{name}_sampling": sampling}
        return dataclasses.replace(pool.with_scores(name, scores), extra=updated(pool.extra, added))

    with job_output(out, sizes, overwrite=overwrite) as output:
        requests = functools.partial(judge._requests, pools, None)
        failed = jobs.collect(judge.server, requests, judge._fields, keep, output, progress=True)
        finished = [position for position in range(len(pools)) if position not in failed]
        _check_readable(judge, np.concatenate([[], *(found[at] for at in finished)]), output)
        judged = mapped(with_scores, finished)
        # The file that is replaced may be the input, and then no query may go missing from it.
        replacing = overwrite and out is not None and Path(out).exists()
        unscored = mapped(lambda at: _without_scores(pools[at], name), [*failed] * replacing)
        jobs.finish(pools, failed, judged, output, unscored)
    return judged


def _check_readable(judge: Judge, found: NDArray[np.float64], output: JobOutput | None) -> None:
    if not found.size:
        return
    if np.isnan(found).all():
        advice = "Turn reasoning off" if judge.yes_probability else "Raise --max-tokens"
        kept = f" Delete {output.journal.path} to start anew." if output else ""
        raise InputError(
            f"None of the {found.size:,} verdicts is readable, so there are no scores. "
            f"{advice}, or use a model that follows instructions.{kept}"
        )
    judge._warn(found)
    if not np.isnan(found).any():
        log.info("All %d verdicts were readable.", found.size)


def _without_scores(pool: Pool, name: str) -> Pool:
    """Remove an earlier judge's column, which would pass for that of the present one."""
    return dataclasses.replace(
        pool,
        scores={key: column for key, column in pool.scores.items() if key != name},
        extra=updated(pool.extra, {}, f"{name}_verdicts", f"{name}_sampling"),
    )
