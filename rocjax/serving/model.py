"""The served verifier, with what the endpoints need to know about it."""

import dataclasses
from collections.abc import Sequence
from itertools import islice
from types import SimpleNamespace
from typing import Any, NamedTuple

from rocjax.pools.overlap import seen_before
from rocjax.pools.pool import Pool
from rocjax.pools.score_notes import score_columns
from rocjax.sampling import Plan, Sampler
from rocjax.sampling.servers.jobs import digest
from rocjax.sampling.servers.rewards.texts import load_reader
from rocjax.selection.rule import is_scored
from rocjax.serving.finished import Splitter
from rocjax.serving.warm_up import prepared
from rocjax.support.errors import InputError
from rocjax.support.progress import no_bars
from rocjax.support.tallies import Tally, collecting, tally
from rocjax.training.runs.trained import TrainedVerifier, identity
from rocjax.verifiers.dense import DenseVerifier
from rocjax.verifiers.step_verifier import StepVerifier

_COLUMN = "\0served"  # A request's own columns cannot be expected to have this name.
_MOST_WARNINGS = 100


class PoolScores(NamedTuple):
    """A pool's scores and step scores by head, its steps, and what the verifier did not read."""

    heads: dict[str, list[float]]
    step_scores: dict[str, Any]
    steps: Any
    warnings: list[Tally]


class ServedModel:
    """Compiles when it is made.

    Attributes:
        card: Its entry in `/v1/models`.
        gives_probabilities: Whether its scores need no sigmoid.
    """

    def __init__(self, verifier: TrainedVerifier, plan: Plan | None, tokenizer: str | None) -> None:
        self.name, self.head = verifier.name, verifier.heads[verifier.head]
        self.plan, self._seen, self._warned = plan, verifier._seen, set[str]()
        if plan is not None:
            _check_plan(plan, verifier)
        model = verifier.model
        self.gives_probabilities = isinstance(model, StepVerifier)
        self.reads_text = not isinstance(model, DenseVerifier)
        blueprint: Any = getattr(model, "blueprint", None)
        reader = blueprint and blueprint.reader
        if tokenizer or not reader:
            self.splitter = Splitter(tokenizer and load_reader(tokenizer, "auto", None).tokenizer)
        else:
            options, joined = blueprint.options, reader.joined and not self.gives_probabilities
            marks = options.probe_layers or options.readout not in ("head", "verdict")
            joint = None if marks or reader.chat or reader.pair else "\n" * (not joined)
            self.splitter = Splitter(reader.copy_tokenizer(), templates=not joined, joint=joint)
        self.card = {
            "id": self.name,
            "object": "model",
            "created": 0,
            "owned_by": "rocjax",
            "max_model_len": reader and reader.max_length,
            "heads": verifier.heads,
            "head": self.head,
            "reads": list(verifier._columns),
            "identities": list(verifier._identities),
            "fingerprint": digest(identity(verifier)),
        }
        with no_bars():
            self._verifier = prepared(dataclasses.replace(verifier, _seen={}))

    def score(self, pools: Sequence[Pool]) -> list[PoolScores]:
        """Score a batch. Each pool must have an origin of its own."""
        heads = self._verifier.heads
        columns = score_columns(_COLUMN, heads)
        with no_bars(), collecting() as counted:
            scored = self._verifier.add_scores(pools, _COLUMN)
        warnings: dict[str, list[Tally]] = {}
        for warning in counted:
            warnings.setdefault(warning.first, []).append(warning)
            # Most clients ignore a reply's warnings, so the server's log has each kind once.
            fresh = warning.message not in self._warned and len(self._warned) < _MOST_WARNINGS
            if warning.count and fresh:
                self._warned.add(warning.message)
                tally([warning], 1)
        named = list(zip(heads, columns, strict=True))
        return [
            PoolScores(
                {head: pool.scores[column].tolist() for head, column in named},
                {head: pool.step_scores[name] for head, name in named if name in pool.step_scores},
                pool.steps if self.gives_probabilities else None,
                warnings.get(pool.origin, []),
            )
            for pool in scored
        ]

    def seen_in(self, pool: Pool) -> str | None:
        """Say whether the query was in the run's training or validation data."""
        return next((role for role, seen in self._seen.items() if seen_before(seen, [pool])), None)

    def select(self, pool: Pool, scores: Sequence[float] | None) -> dict[str, Any]:
        """Apply the plan to the responses in their order, as if a sampler had drawn them."""
        assert self.plan is not None
        responses, rule = pool.need("responses"), self.plan.rule
        texts, numbers = iter(responses), iter(scores or ())
        given = SimpleNamespace(score=lambda prompt, drawn: [next(numbers) for _ in drawn])
        shorter = dataclasses.replace(rule, cap=min(rule.cap, len(responses)))
        plan = dataclasses.replace(self.plan, rule=shorter)
        selection = Sampler(lambda prompt, n: list(islice(texts, n)), given, plan)(pool.prompt)
        same = (at for at, response in enumerate(responses) if response == selection.response)
        index = next(at for at in same if scores is None or scores[at] == selection.score)
        return {
            "index": index,
            "response": selection.response,
            "score": None if scores is None else scores[index],
            "answer": selection.answer,
            "accepted": selection.accepted,
            "used": selection.cost,
            "finished": selection.accepted or len(responses) >= rule.cap,
        }


def _check_plan(plan: Plan, verifier: TrainedVerifier) -> None:
    """Stop for a plan that cannot be applied, or that is for another verifier."""
    if plan.rule.vote and not plan.grader:
        raise InputError("The plan's vote names no grader. Make it with --answer-grader.")
    scorers: Any = dict.fromkeys(verifier._columns)  # A request brings these columns.
    Sampler(lambda prompt, n: [], verifier if is_scored(plan.rule) else None, plan, scorers=scorers)
