"""What tells one loaded verifier from another, for a plan and for work that resumes.

Each function takes a `TrainedVerifier`, whose module imports this one.
"""

import dataclasses
import hashlib
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import xxhash
from jax.experimental import multihost_utils

from rocjax.pools.digests import settings_digest

RUN_KEY = "rocjax_run"
"""Where an export's config records its run's weights, and the files for which that holds."""

_PLACEMENT = ("shards", "run_dir", "device")


def head_identities(verifier: Any) -> tuple[dict[str, Any], ...]:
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


def _run_weights(verifier: Any) -> str:
    # A transformer that only scores may hold its matrices in bfloat16.
    digest, rounded = xxhash.xxh3_128(), hasattr(verifier.model, "blueprint")
    for _, weight in sorted(verifier._weights.items()):
        if isinstance(weight, jax.Array) and not weight.is_fully_addressable:
            weight = multihost_utils.process_allgather(weight, tiled=True)
        dtype = jnp.bfloat16 if rounded and weight.ndim > 1 else np.float32
        digest.update(np.asarray(weight).astype(dtype).tobytes())
    return digest.hexdigest()


def _published_weights(verifier: Any, config: Any) -> str:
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


def identity(verifier: Any) -> dict[str, Any]:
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
