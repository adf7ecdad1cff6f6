"""A verifier ready to score: from a run, or a published reward model."""

import dataclasses
import functools
import hashlib
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import xxhash
from jax.experimental import multihost_utils
from numpy.typing import NDArray

from rocjax.pools.batching import map_batches
from rocjax.pools.digests import settings_digest
from rocjax.pools.overlap import seen_before, warn_seen
from rocjax.pools.pool import Pool, Prompt, given_pool
from rocjax.pools.score_notes import refuse_taken, score_columns, with_score_note
from rocjax.support.errors import InputError
from rocjax.support.tables import Table
from rocjax.training.config import Config
from rocjax.verifiers.base import Verifier
from rocjax.verifiers.dense import DenseVerifier
from rocjax.verifiers.execution.encoding import Encoded, encode_pools
from rocjax.verifiers.execution.network import Network, Weights
from rocjax.verifiers.independence import check_while_scoring
from rocjax.verifiers.step_verifier import StepScores, StepVerifier, combined

T = TypeVar("T")

RUN_KEY = "rocjax_run"
"""Where an export's config records its run's weights, and the files for which that holds."""

_PLACEMENT = ("shards", "run_dir", "device")


class _Batch(NamedTuple):
    pools: list[Pool]
    encoded: list[Encoded]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class TrainedVerifier:
    """What `train` and `load_verifier` return.

    Attributes:
        name: The run's folder name, the last part of a reward model's name, or "logprob".
        config: The run's resolved settings.
        heads: The objective of each head.
        head: The position of the head that `score` and `score_pools` use.
        summary: The chosen step and that head's validation results. Empty for a published model.
    """

    name: str
    config: Config
    heads: tuple[str, ...]
    head: int
    summary: Mapping[str, Any]
    _network: Network = dataclasses.field(repr=False)
    _weights: Weights = dataclasses.field(repr=False)
    _seen: Mapping[str, set[str]] = dataclasses.field(repr=False)
    # With these, `load_verifier` gives it again in another process or on other devices.
    _arguments: Mapping[str, Any] = dataclasses.field(default_factory=dict, repr=False)
    _files_digest: str | None = None  # of a published model's weight files
    _checked: list[bool] = dataclasses.field(default_factory=list)

    @property
    def model(self) -> Verifier:
        """The Flax module, with its trained weights."""
        return self._network.model(self._weights)

    @property
    def _columns(self) -> Sequence[str]:
        """The score columns that it reads, which a plan must pay for and a sampler compute."""
        return self.config.columns or ()

    @functools.cached_property
    def _identities(self) -> tuple[dict[str, Any], ...]:
        return _head_identities(self)

    def score(self, prompt: Prompt | None, responses: Sequence[Any]) -> NDArray[np.float64]:
        """Score the responses to one prompt.

        Args:
            prompt: A string or a list of chat messages, or None for a verifier that reads no text.
            responses: K texts. For a verifier on features or score columns, K rows of numbers.

        Returns:
            `[K]` scores. Higher is better.
        """
        columns = self.config.columns if isinstance(self.model, DenseVerifier) else None
        pool = given_pool(prompt, responses, columns)
        return self.score_pools([pool])[0] if len(pool) else np.zeros(0)

    def score_pools(self, pools: Sequence[Pool]) -> list[NDArray[np.float64]]:
        """Score the responses of many queries, which is faster than one call for each.

        Args:
            pools: The pools, with the text, features or score columns that the verifier reads.

        Returns:
            For each pool, its `[K]` scores.
        """
        return [scores[:, self.head] for scores in self._in_batches(self._score_heads, pools)]

    def add_scores(self, pools: Sequence[Pool], name: str | None = None) -> list[Pool]:
        """Add the verifier's scores to pools as a column.

        It warns of queries that the run has seen, and refuses to replace a column. For reports and
        plans, `score_notes` in a pool's `extra` marks such a query, any columns that were read, and
        which verifier this is.

        A verifier of steps adds `step_scores` under the same name, and `steps` if it split them.

        Args:
            pools: The pools to score.
            name: The column's name, by default the verifier's. With several heads, each gets the
                column `name/OBJECTIVE`.

        Returns:
            New pools with the added scores, in the same order.
        """
        name = name or self.name
        names = score_columns(name, self.heads)
        return self._in_batches(lambda batch: self._with_scores(batch, name, names), pools)

    def _encode(self, pools: list[Pool]) -> _Batch:
        return _Batch(pools, encode_pools(self.model, pools))

    def _in_batches(self, work: Callable[[_Batch], list[T]], pools: Sequence[Pool]) -> list[T]:
        def checked_work(batch: _Batch) -> list[T]:
            model = self.model
            check_while_scoring(self._network, self._weights, model, batch.pools, self._checked)
            return work(batch)

        if isinstance(pools, _Batch):  # `rocjax score` encodes ahead itself.
            return checked_work(pools)
        return list(map_batches(checked_work, pools, "scoring", self._encode))

    def _with_scores(self, batch: _Batch, name: str, columns: Sequence[str]) -> list[Pool]:
        model, pools = self.model, batch.pools
        refuse_taken(pools, columns, steps=isinstance(model, StepVerifier))
        seen_in: list[str | None] = [None] * len(pools)
        for role, digests in self._seen.items():
            shared = [at for at, pool in enumerate(pools) if seen_before(digests, [pool])]
            warn_seen([pools[at] for at in shared], len(pools), f"the {role} data of {name}")
            for at in shared:
                seen_in[at] = seen_in[at] or role
        if isinstance(model, StepVerifier):
            found = list(self._network.score_steps(self._weights, batch.encoded))
            heads = self._finite(pools, [combined(steps, len(columns)) for steps in found])
            pools = [
                _with_steps(pool, model.steps_of(pool), columns, steps)
                for pool, steps in zip(pools, found, strict=True)
            ]
        else:
            heads = self._score_heads(batch)
        scored = []
        for pool, by_head, seen in zip(pools, heads, seen_in, strict=True):
            note = {"reads": list(self._columns), "seen_in": seen}
            for column, scores, identity in zip(columns, by_head.T, self._identities, strict=True):
                pool = pool.with_scores(column, scores)
                pool = with_score_note(pool, column, **note, identity=identity)
            scored.append(pool)
        return scored

    def _score_heads(self, batch: _Batch) -> list[NDArray[np.float64]]:
        return self._finite(batch.pools, self._network.score(self._weights, batch.encoded))

    def _finite(
        self, pools: list[Pool], scores: list[NDArray[np.float64]]
    ) -> list[NDArray[np.float64]]:
        for pool, by_head in zip(pools, scores, strict=True):
            if not np.isfinite(by_head).all():
                raise InputError(f"{pool.origin}: {self.name} gave a score that is not finite.")
        return scores

    def _facts(self) -> dict[str, str]:
        facts = {"model": str(self.config.model), "head": self.heads[self.head]}
        if self.config.readout and self.config.readout != "head":
            facts["readout"] = self.config.readout
        if validation := self.summary.get("validation"):
            facts["step"] = f"{self.summary['step']} of {self.config.steps}"
            measure = f"validation {validation.get('measure', 'accuracy')}"
            facts[measure] = f"{validation['accuracy']:.3f} at {validation['budget']}"
        return facts

    def __repr__(self) -> str:
        facts = ", ".join(f"{name} {value}" for name, value in self._facts().items())
        return f"<TrainedVerifier {self.name!r}: {facts}>"

    def _repr_html_(self) -> str:
        facts = {"verifier": self.name} | self._facts()
        return Table(["run", ""], list(facts.items()), prose=()).html()


def _with_steps(
    pool: Pool, steps: Sequence[Sequence[str]], columns: Sequence[str], found: Sequence[StepScores]
) -> Pool:
    added = {
        column: [
            [None if math.isnan(score) else score for score in response.steps[:, head].tolist()]
            for response in found
        ]
        for head, column in enumerate(columns)
    }
    return dataclasses.replace(pool, steps=steps, step_scores={**pool.step_scores, **added})


def _head_identities(verifier: TrainedVerifier) -> tuple[dict[str, Any], ...]:
    """For each head, what decides its scores beyond rounding.

    A run, a moved copy and its export are alike in any dtype. Plans and pools store these values,
    so they must never change.
    """
    blueprint, reading = getattr(verifier.model, "blueprint", None), {}
    if blueprint:
        reader = blueprint.reader
        reading = {"text_form": reader.form, "max_length": reader.max_length}
        if blueprint.options.readout == "steps":
            reading |= {"step_separator": reader.separator, "step_tag": reader.tag}
            reading["step_reduce"] = blueprint.options.step_reduce
        if verifier._files_digest:
            return ({"weights": _published_weights(verifier, blueprint.config), **reading},)
    # The weights that a run leaves frozen are those of the model that it started from.
    facts = (
        _run_weights(verifier),
        verifier._columns,
        blueprint and (blueprint.name, blueprint.commit),
    )
    return tuple(
        {"weights": settings_digest([facts, head])[:16], **reading}
        for head in range(len(verifier.heads))
    )


def _run_weights(verifier: TrainedVerifier) -> str:
    # A transformer that only scores may hold its matrices in bfloat16.
    digest, rounded = xxhash.xxh3_128(), hasattr(verifier.model, "blueprint")
    for _, weight in sorted(verifier._weights.items()):
        if isinstance(weight, jax.Array) and not weight.is_fully_addressable:
            weight = multihost_utils.process_allgather(weight, tiled=True)
        dtype = jnp.bfloat16 if rounded and weight.ndim > 1 else np.float32
        digest.update(np.asarray(weight).astype(dtype).tobytes())
    return digest.hexdigest()


def _published_weights(verifier: TrainedVerifier, config: Mapping[str, Any]) -> str:
    files, arguments = verifier._files_digest, verifier._arguments
    run = config.get(RUN_KEY)
    # Another trainer keeps the key when it tunes an export further.
    weights = run["weights"] if isinstance(run, dict) and run.get("files") == files else files
    if arguments.get("logprob") or arguments.get("step_tokens"):
        return settings_digest([weights, arguments["logprob"], arguments.get("step_tokens")])[:16]
    return str(weights)


def files_digest(files: Iterable[Path]) -> str:
    """A name for the bytes of some files."""
    digest = xxhash.xxh3_64()
    for path in files:
        with path.open("rb") as file:
            hashlib.file_digest(file, lambda: digest)  # type: ignore[arg-type, return-value]
    return digest.hexdigest()


def identity(verifier: TrainedVerifier) -> dict[str, Any]:
    """Return JSON values that change with its weights, text or settings, but not its path."""
    settings = dataclasses.asdict(verifier.config) | dict(verifier._arguments)
    blueprint = getattr(verifier.model, "blueprint", None)
    described = (
        {name: value for name, value in settings.items() if name not in _PLACEMENT},
        verifier.model.encoding_key(),
        blueprint and blueprint.config,
    )
    return {
        "weights": verifier._identities[0]["weights"],
        "settings": settings_digest(ascii(described)),
    }
