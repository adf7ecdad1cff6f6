"""Sample responses from a model server: whole pools to train on, or a few for a sampler."""

import dataclasses
import functools
import itertools
import logging
import random
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from rocjax.pools import Pool, grade_pools
from rocjax.pools.grading.graders import references
from rocjax.pools.pool import COMPLETION_TOKENS, Prompt
from rocjax.pools.reading.messages import usual_role
from rocjax.sampling.servers import jobs
from rocjax.sampling.servers.client import Server
from rocjax.sampling.servers.output import job_output
from rocjax.sampling.servers.replies import Reply, distinct_replies
from rocjax.sampling.servers.settings import SamplingSettings
from rocjax.sampling.servers.tasks import find_task
from rocjax.support.errors import InputError, check_whole
from rocjax.support.files import PathLike
from rocjax.verifiers.transformer.text.markup import Markup, as_chat

log = logging.getLogger(__name__)


def _turns(prompt: Prompt) -> list[dict[str, str]]:
    """The server applies its chat template, which may skip a role that it does not know."""
    prompt = Markup().bare(prompt, [])[0] if isinstance(prompt, str) else prompt
    return [{**turn, "role": usual_role(turn["role"])} for turn in as_chat(prompt)]


@dataclasses.dataclass(frozen=True, eq=False)
class Generator(SamplingSettings):
    """A model and the way it is prompted. Calling it with `(prompt, n)` draws `n` new responses.

    Attributes:
        server: Where the model runs.
        task: The preset: `plain`, `gsm8k`, `math500`, `gpqa` or `humaneval+`.
        examples: Solved questions, from which each response gets its own few-shot examples.
        shots: How many examples a response sees, if there are any. A question is never its own.
        system: A system message to use in place of the preset's.
        temperature: The sampling temperature.
        max_tokens: The longest response; None leaves it to the server.
        seed: Decides the examples, and the seed that goes with each request.
        top_p: Nucleus sampling's share of the probability; None leaves it to the server.
        top_k: How many of the likeliest tokens are sampled from; None leaves it to the server.
        extra_body: Further fields of each request, such as `chat_template_kwargs`.
        drop_reasoning: Leave the model's reasoning out, where a response would start with it.
    """

    server: Server
    task: str = "plain"
    examples: Sequence[Pool] = dataclasses.field(default=(), repr=False)
    shots: int = 5
    system: str | None = None
    temperature: float = 1.0
    max_tokens: int | None = None
    seed: int = 0
    top_p: float | None = None
    top_k: int | None = None
    extra_body: Mapping[str, Any] | None = None
    drop_reasoning: bool = False
    _calls: Iterator[int] = dataclasses.field(
        default_factory=itertools.count, init=False, repr=False
    )

    def __post_init__(self) -> None:
        find_task(self.task)
        check_whole("shots", self.shots, 0)
        self._sampling()

    @functools.cached_property
    def _worked(self) -> list[tuple[str, list[dict[str, str]]]]:
        """Each distinct example's question and turns."""
        task = find_task(self.task)
        worked = {
            example.prompt_text.strip(): [
                *(turn for turn in _turns(example.need("prompt")) if turn["role"] != "system"),
                {"role": "assistant", "content": task.solution(example)},
            ]
            for example in map(task.question, self.examples)
        }
        return list(worked.items())

    def _shots(self, question: Pool, draw: str) -> list[dict[str, str]]:
        if not self.examples:
            return []
        # One spare stands in for the question itself, should that be drawn.
        drawn = random.Random(draw).sample(self._worked, min(self.shots + 1, len(self._worked)))
        others = [turns for text, turns in drawn if text != question.prompt_text.strip()]
        if len(others) < self.shots:
            raise InputError(
                f"{question.origin}: {self.shots} shots need as many examples besides the "
                f"question, but there are {len(others)}. Lower --shots."
            )
        return [turn for turns in others[: self.shots] for turn in turns]

    @property
    def _system(self) -> str | None:
        return find_task(self.task).instruction if self.system is None else self.system

    def _requests(
        self, question: Pool, count: int, call: int | None, position: int = 0
    ) -> Iterator[jobs.Request]:
        turns = _turns(question.need("prompt"))
        system = self._system
        opening = [{"role": "system", "content": system}] if system else []
        if turns[0]["role"] == "system":
            given = turns.pop(0)["content"]
            opening = [{"role": "system", "content": f"{system}\n\n{given}" if system else given}]
        settings = self._sampling()
        for row in range(count):
            draw = jobs.digest(self.seed, question.id, turns, call, row)
            messages = [*opening, *self._shots(question, draw), *turns]
            key = jobs.digest(draw, self.server.model, settings, messages)
            yield jobs.Request(key, messages, question.origin, position, row)

    def __call__(self, prompt: Prompt, n: int = 1) -> list[str]:
        """Draw `n` responses, as `generate_pools` would. Each call draws new ones.

        Args:
            prompt: The question, as text or as chat messages.
            n: How many responses to draw.

        Returns:
            The `n` texts.
        """
        check_whole("n", n, 1)
        requests = list(self._requests(Pool("prompt", prompt), n, next(self._calls)))
        replies = jobs.ask(self.server, requests, self._sampling())
        return [reply.response(drop_reasoning=self.drop_reasoning) for reply in replies]

    def _pool(self, question: Pool, replies: Sequence[Reply]) -> Pool:
        sampling = self._recorded() | {
            "task": self.task,
            "system": self._system,
            "shots": int(self.shots) if self.examples else 0,
            "drop_reasoning": self.drop_reasoning,
        }
        extra = {
            **question.extra,
            "cut_off": [reply.cut_off for reply in replies],
            COMPLETION_TOKENS: [reply.tokens for reply in replies],
            "sampling": sampling,
        }
        if all(reply.tokens is None for reply in replies):
            del extra[COMPLETION_TOKENS]
        texts = [reply.response(drop_reasoning=self.drop_reasoning) for reply in replies]
        return Pool(question.id, question.prompt, question.reference, texts, extra=extra)


def generate_pools(
    questions: Sequence[Pool],
    generator: Generator,
    responses: int = 16,
    *,
    grade: str | None = None,
    decimal: str | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
) -> list[Pool]:
    """Sample a pool for each question, and grade it if the task has a grader.

    Cut-off and empty replies stay in the pool, since a sampler will meet them too.

    Args:
        questions: Pools with a prompt, as `load_pools(source, layout="questions")` returns them.
        generator: The model and its prompting.
        responses: K, the size of each pool.
        grade: A grader to use in place of the task's.
        decimal: The decimal mark of the responses, as for `grade_pools`.
        out: The pool file to write. Until it is written, replies are kept in `OUT.journal`, from
            which the same call resumes.
        overwrite: Whether `out` may be replaced.

    Returns:
        A pool for each question, in the same order.

    Raises:
        PartialJobError: If some questions failed. The others' pools are written first.
        ServerError: If the job cannot go on.
    """
    check_whole("responses", responses, 1)
    task = find_task(generator.task)
    questions = [task.question(question) for question in questions]
    if repeated := [name for name, n in Counter(q.id for q in questions).items() if n > 1]:
        raise InputError(f"Two questions have the id {repeated[0]!r}.")
    if grade is None and task.grader and all(q.reference is None for q in questions):
        log.warning("The questions have no reference, so the responses will have no labels.")
    elif grade := grade or task.grader:
        references(questions, grade)  # a bad reference must show before any token is paid for

    def requests() -> Iterator[jobs.Request]:
        for position, question in enumerate(questions):
            yield from generator._requests(question, responses, None, position)

    replies: dict[tuple[int, int], Reply] = {}

    def keep(request: jobs.Request, reply: Reply) -> None:
        replies[request.question, request.number] = reply

    sizes = {question.id: responses for question in questions}
    with job_output(out, sizes, overwrite=overwrite) as output:
        settings = generator._sampling()
        failed = jobs.collect(generator.server, requests, settings, keep, output, progress=True)
        finished = {
            position: [replies[position, row] for row in range(responses)]
            for position in range(len(questions))
            if position not in failed
        }
        _report_contents(generator, [reply for pool in finished.values() for reply in pool])
        pools = [generator._pool(questions[i], pool) for i, pool in finished.items()]
        _warn_of_repeats(list(finished.values()))
        pools = grade_pools(pools, grade, decimal=decimal) if grade and pools else pools
        jobs.finish(questions, failed, pools, output)
    return pools


def _warn_of_repeats(pools: Sequence[Sequence[Reply]]) -> None:
    """Point out pools with so few distinct replies that the server may not be sampling."""
    total = sum(map(len, pools))
    distinct = sum(map(distinct_replies, pools))
    if distinct == len(pools) < total:
        log.warning(
            "Warning: within each pool all responses are the same. The server may not be "
            "sampling: `transformers serve` needs do_sample in the model's generation config, and "
            "SGLang's deterministic inference may ignore the seed."
        )
    elif 0 < 2 * distinct <= total:
        log.warning(
            "Warning: only %s of %s responses are distinct within their pools. Unless they are "
            "very short, the samples may not be independent. Check the temperature, and whether "
            "--max-n 1 gives more.",
            f"{distinct:,}",
            f"{total:,}",
        )


def _report_contents(generator: Generator, replies: Sequence[Reply]) -> None:
    """Say what became of the reasoning, and which responses have no token count."""
    if reasoned := sum(bool(reply.reasoning) for reply in replies):
        fate = "left out" if generator.drop_reasoning else "kept as a think block"
        log.info("%s replies came with reasoning, which is %s.", f"{reasoned:,}", fate)
        earlier = sum(reply.reasoning is None for reply in replies)
        if earlier and not generator.drop_reasoning:
            log.warning(
                "Warning: %s responses lack their reasoning, because the release that began this "
                "job did not keep it. The pools mix responses with and without reasoning.",
                f"{earlier:,}",
            )
        if (generator.extra_body or {}).get("enable_thinking") is False:
            log.warning(
                "Warning: the server ignored enable_thinking. Most servers read it only inside "
                "chat_template_kwargs."
            )
    if shared := sum(reply.shared for reply in replies):
        log.info(
            "%s responses shared a request, so they have no token count of their own. "
            "With --max-n 1 each would have one.",
            f"{shared:,}",
        )
