"""The ways in which a transformer's output becomes a score. A new one is an entry of `READOUTS`."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING

if TYPE_CHECKING:  # The command line reads the table, and its help imports no JAX.
    from jax import Array
    from jaxtyping import Float

    from rocjax.verifiers.transformer.last_layer import LastLayer


@dataclasses.dataclass(frozen=True, kw_only=True)
class ReadoutKind:
    """A score is the sum of up to three terms: a linear head, a plain term and the likelihood.

    Attributes:
        description: What the score is, for the help and for a model card.
        vector: Gives the vector of each text that a trained linear head weighs. It has the
            width of the model.
        term: Gives a number for each text that is added as it is.
        likelihood: Whether the response's log-probability is added, with a trained scale and bias.
        reads_tokens: Whether `vector` or `term` reads every token of a response, and not only the
            one at which the text is scored.
        asks: Whether `verdict_question` follows the response, so that `LastLayer.verdict` exists.
        exports: Whether `export.py` and `usage.py` know how transformers gives the same score.
    """

    description: str
    vector: 'Callable[[LastLayer], Float[Array, "rows slots width"]] | None' = None
    term: 'Callable[[LastLayer], Float[Array, "rows slots"]] | None' = None
    likelihood: bool = False
    reads_tokens: bool = False
    asks: bool = False
    exports: bool = False


READOUTS = {
    "head": ReadoutKind(
        description="a linear head", vector=lambda layer: layer.scored, exports=True
    ),
    "likelihood": ReadoutKind(
        description="the scaled log-probability of the response and its end",
        likelihood=True,
        exports=True,
    ),
    "hybrid": ReadoutKind(
        description="a linear head plus the scaled log-probability of the response and its end",
        vector=lambda layer: layer.scored,
        likelihood=True,
        exports=True,
    ),
    "verdict": ReadoutKind(
        description="the log-odds of Yes against No, after a question about the response",
        term=lambda layer: layer.verdict,
        asks=True,
        exports=True,
    ),
    # It reads another text and gives more than a score, so `steps/` has a verifier of its own.
    "steps": ReadoutKind(
        description="a linear head at the end of each step",
        vector=lambda layer: layer.scored,
        exports=True,
    ),
}
