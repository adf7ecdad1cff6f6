"""Put a verifier to work: draw responses for a prompt, and select one by a rule."""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from rocjax.pools import Pool
from rocjax.sampling.servers.rewards.verifier import ServedVerifier
from rocjax.selection.answers import answer_reader, vote_key
from rocjax.selection.plan import Plan
from rocjax.selection.rule import Rule, is_scored, vote_of
from rocjax.selection.votes import NO_ANSWER, Ballots, Lead
from rocjax.support.errors import InputError, check_whole
from rocjax.support.urls import is_served
from rocjax.support.words import shown


class Scorer(Protocol):
    """A verifier, as a sampler sees it: a trained run, a `Judge`, or the user's own."""

    def score(self, prompt: Any, responses: Sequence[str], /) -> Any:
        """Return one number for each response."""


@dataclasses.dataclass(frozen=True)
class Selection:
    """The response that a sampler returns.

    Attributes:
        response: Its text.
        score: Its score, or NaN under a majority vote, which scores nothing.
        cost: How many responses were drawn, the unneeded ones of a batch included.
        accepted: Whether the rule's threshold or confidence was reached. If not, and always under
            a rule that has neither, the response is the best of all that the cap allows.
        answer: Under a vote, the winning answer, or None if no response had one.
    """

    response: str
    score: float
    cost: int
    accepted: bool
    answer: str | None = None


@dataclasses.dataclass(frozen=True)
class Sampler:
    """Best-of-N, rejection sampling or a vote, on a live generator. Call it with a prompt.

    Attributes:
        generate: `generate(prompt, n)` returns a list of `n` new responses, or of fewer.
        verifier: Anything with `score(prompt, responses)`, or the address of a served reward
            model. A majority vote also takes None.
        plan: A `Plan`, which refuses another verifier than its own, or a bare `Rule`.
        batch_size: How many responses to ask for at once: by default one under a rule that can stop
            early, and otherwise all. A larger batch waits less and is as accurate, but costs more
            than the plan says.
        answer: `answer(response)` returns the final answer that a vote counts, or None if there is
            none, which an empty text means too. By default the plan's grader reads it.
        scorers: For a run that was trained on score columns, what computes each column, by name.
    """

    generate: Callable[[Any, int], Sequence[str]]
    verifier: Scorer | str | None
    plan: Plan | Rule
    batch_size: int | None = None
    answer: Callable[[str], str | None] | None = None
    scorers: Mapping[str, Scorer | str] | None = dataclasses.field(default=None, hash=False)

    def __post_init__(self) -> None:
        if not isinstance(self.plan, Plan | Rule):
            raise InputError("A sampler needs a Plan, as load_plan(path) returns, or a Rule.")
        if self.batch_size is not None:
            check_whole("batch_size", self.batch_size, 1)
        if self.verifier is None and is_scored(self._rule):
            raise InputError(f"A sampler needs a verifier for {self._rule}.")
        if self._rule.vote:
            self._reader()  # so that a missing one is found before any response is paid for
        if is_scored(self._rule):
            planned_address = isinstance(self.plan, Plan) and self.plan.verifier == self.verifier
            object.__setattr__(self, "verifier", _as_scorer(self.verifier))
            if self.scorers:
                scorers = {name: _as_scorer(scorer) for name, scorer in self.scorers.items()}
                object.__setattr__(self, "scorers", scorers)
            self._check_scorers(self.verifier, ())
            if isinstance(self.plan, Plan):
                _check_verifier(self.plan, self.verifier, same_address=planned_address)

    def _check_scorers(self, verifier: Any, readers: tuple[str, ...]) -> None:
        columns = _columns_read(verifier)
        if missing := [name for name in columns if name not in (self.scorers or {})]:
            raise InputError(
                f"The verifier {verifier.name} reads the score columns {missing}. Pass scorers=, "
                "with something that has score(prompt, responses) under each of these names."
            )
        for name in columns:
            if name in readers:
                raise InputError(f"scorers[{name!r}] reads the column that it is to compute.")
            self._check_scorers((self.scorers or {})[name], (*readers, name))

    @property
    def _rule(self) -> Rule:
        return self.plan.rule if isinstance(self.plan, Plan) else self.plan

    def _reader(self) -> Callable[[str, Any], str | None]:
        if callable(answer := self.answer):
            return lambda response, prompt: answer(response)
        if answer is None and isinstance(self.plan, Plan) and self.plan.grader:
            return answer_reader(self.plan.grader)
        raise InputError(
            "A vote needs each response's answer. Pass answer=, a function from a response to its "
            "final answer or None, or use a plan that names a grader."
        )

    def __call__(self, prompt: Any) -> Selection:
        """Draw at most the rule's cap of responses, and select one.

        Args:
            prompt: What `generate` and the verifier are given.

        Returns:
            The selected response, with its score and the number of responses that were drawn.
        """
        return self._by_vote(prompt) if self._rule.vote else self._by_score(prompt)

    def _by_score(self, prompt: Any) -> Selection:
        threshold, best, best_score = self._rule.threshold, "", -math.inf
        for response, score, cost in self._draws(prompt):
            # Taking the first that passes, not the batch's best, keeps the planned accuracy.
            if threshold is not None and score >= threshold:
                return Selection(response, score, cost, accepted=True)
            if score > best_score:
                best, best_score = response, score
        return Selection(best, best_score, self._rule.cap, accepted=False)

    def _by_vote(self, prompt: Any) -> Selection:
        rule, read = self._rule, self._reader()
        vote = vote_of(rule)
        ballots, lead = Ballots(vote, np.array([rule.cap])), Lead(vote, 1)
        numbers: dict[Hashable, int] = {None: NO_ANSWER}
        drawn = []
        for response, score, cost in self._draws(prompt):
            answer = read(response, prompt)
            if not isinstance(answer, Hashable):
                raise InputError(f"answer(response) must return text or None, not {shown(answer)}.")
            if answer != answer or (isinstance(answer, str) and not answer.strip()):
                answer = None  # as in a pool file, where an empty or NaN answer is none
            drawn.append((response, score, answer))
            # A plan counts stored answers such as 7 and 7.0 as one. A grader has one spelling.
            key = vote_key(answer) if self.answer else answer
            number = numbers.setdefault(key, len(numbers))
            lead.follow(ballots.add(np.array([number]), vote.values(np.nan_to_num([score]))))
            safe = bool(
                (rule.threshold is not None and lead.support[0] >= rule.threshold)
                or (rule.confidence is not None and lead.confidence[0] >= rule.confidence)
            )
            selected, its_score, its_answer = drawn[lead.selected[0]]
            selection = Selection(selected, its_score, cost, safe, its_answer)
            if safe:
                break
        return selection

    def _draws(self, prompt: Any) -> Iterator[tuple[str, float, int]]:
        """Yield each response up to the cap, with its score and the cost so far."""
        rule, cost = self._rule, 0
        batch_size = self.batch_size or (1 if rule.stops_early else rule.cap)
        while cost < rule.cap:
            n = min(batch_size, rule.cap - cost)
            responses = _as_responses(self.generate(prompt, n), n)
            if not 1 <= len(responses) <= n:
                raise InputError(f"generate(prompt, {n}) returned {len(responses)} responses.")
            cost += len(responses)
            for response, score in zip(responses, self._scores(prompt, responses), strict=True):
                yield response, score, cost

    def _scores(self, prompt: Any, responses: list[str]) -> list[float]:
        if self.verifier is None or not is_scored(self._rule):
            return [math.nan] * len(responses)
        return self._scores_of(self.verifier, prompt, responses, {})

    def _scores_of(
        self, verifier: Any, prompt: Any, responses: list[str], known: dict[str, Any]
    ) -> list[float]:
        """`known` keeps the columns that were computed, so that each is paid for once."""
        if columns := _columns_read(verifier):
            for name in columns:
                if name not in known:
                    scorer = (self.scorers or {})[name]
                    known[name] = self._scores_of(scorer, prompt, responses, known)
            (given,) = verifier.score_pools([Pool("given", prompt, None, responses, scores=known)])
        else:
            given = verifier.score(prompt, responses)
        scores = np.asarray(given, np.float64)
        if scores.shape != (len(responses),) or not np.isfinite(scores).all():
            raise InputError(
                f"The verifier must return {len(responses)} finite scores, but returned {scores}."
            )
        return scores.tolist()


def _check_verifier(plan: Plan, verifier: Any, *, same_address: bool) -> None:
    """Stop if the verifier is not the plan's. Without weights to compare, its name decides."""
    head, planned = getattr(verifier, "head", 0), plan.identity or {}
    found = verifier._identities[head] if hasattr(verifier, "_identities") else {}
    shared = [key for key in planned if key in found]
    faults = [
        f"other {key}" if key == "weights" else f"{key} {found[key]!r}, and not {planned[key]!r}"
        for key in shared
        if found[key] != planned[key]
    ]
    name = getattr(verifier, "name", None)
    if isinstance(name, str) and not (same_address or {"weights", "model"} & {*shared}):
        name += f"/{verifier.heads[head]}" if len(getattr(verifier, "heads", ())) > 1 else ""
        # A plan names a run by its folder's name, or by its path where that name is taken.
        path = "/" + "/".join(filter(None, plan.verifier.split("/")))
        faults += [] if path.endswith(f"/{name}") else [f"the name {name!r}"]
    if faults:
        raise InputError(
            f"The plan was made for the verifier {plan.verifier!r}, but this one has {faults[0]}. "
            "The plan's threshold, accuracy and cost mean nothing for other scores. Use that "
            "verifier with the settings of the plan, or plan again with this one. If you know that "
            "the scores are the same, set the plan's `verifier` to this one's name and its "
            "`identity` to null."
        )


def _as_scorer(verifier: Any) -> Any:
    if isinstance(verifier, str) and not is_served(verifier):
        raise InputError(
            f"The verifier {shown(verifier)} is no http:// or https:// address. To use a run or a "
            "reward model on this machine, pass what rocjax.load_verifier returns."
        )
    return ServedVerifier(verifier) if isinstance(verifier, str) else verifier


def _columns_read(verifier: Any) -> Sequence[str]:
    """The score columns that a trained run reads."""
    return getattr(verifier, "_columns", ()) if hasattr(verifier, "score_pools") else ()


def _as_responses(drawn: Any, n: int) -> list[Any]:
    if drawn is None or isinstance(drawn, str):
        return [] if drawn is None else [drawn]
    # Each of these can be iterated, but gives keys, fields or bytes, and a set drops repeats.
    record = isinstance(drawn, Mapping | bytes | set) or hasattr(drawn, "model_dump")
    if record or hasattr(drawn, "columns") or not np.iterable(drawn):
        raise InputError(
            f"generate(prompt, {n}) must return a list of responses, but returned a "
            f"{type(drawn).__name__}: {shown(drawn)}. Take the texts out of it."
        )
    return list(drawn)
