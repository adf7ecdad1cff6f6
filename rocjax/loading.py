"""`load_verifier`, for a model on this machine or on a server. A server starts no backend."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from rocjax.support.backends import skip_absent_backends
from rocjax.support.errors import InputError
from rocjax.support.urls import PathLike, as_url, is_served

if TYPE_CHECKING:
    from rocjax.sampling import ServedVerifier
    from rocjax.training.runs.trained import TrainedVerifier
    from rocjax.verifiers.base import Verifier

skip_absent_backends()


def load_verifier(
    run_dir: PathLike,
    head: str | None = None,
    *,
    verifier: "Verifier | None" = None,
    text_form: str | None = None,
    dtype: str | None = None,
    shards: int | None = None,
    logprob: bool = False,
    max_length: int | None = None,
    device: int | None = None,
    step_reduce: str | None = None,
    step_separator: str | None = None,
    step_tag: str | None = None,
    step_tokens: Sequence[str] | None = None,
) -> "TrainedVerifier | ServedVerifier":
    """Load a run at its best checkpoint, a reward model, or a model that a server runs.

    Args:
        run_dir: The run folder, which may be a `gs://` URL; a reward model's Hub name or folder; or
            the `http://` or `https://` address of a served reward model, which takes only `head`,
            `text_form` and `max_length`. `rocjax.sampling.ServedVerifier` has its other settings.
        head: The objective whose head scores, if the run has several. The default is the first.
        verifier: For a run of your own `Verifier` class, an instance built as for training. A run
            stores no code.
        text_form: The text that a reward model reads: "auto" (the default), "verbatim" to keep what
            its chat template would drop, "trl" for prompt + response + EOS, or "grpo" for prompt +
            response with no special tokens. A run reads the form that it was trained on.
        dtype: "float32" or "bfloat16", for a transformer's matrix products. In bfloat16 its
            matrices take half the memory. The default is a run's own, and float32 otherwise.
        shards: The number of devices over which each large weight is split. The default is 1.
        logprob: Load a language model, and score a response by the mean log-probability of its
            tokens.
        max_length: The most tokens that a transformer reads of prompt and response. The default is
            a run's or an export's own, and 8,192 otherwise.
        device: The position in `jax.local_devices()` of the only device to use. The default is to
            use them all.
        step_reduce: How a verifier of steps combines their probabilities: "min", "product", "mean"
            or "last". The default is a run's or an export's own, and "min" otherwise.
        step_separator: Where it splits a response whose `steps` are not given. The default is a
            run's or an export's own, and a line break otherwise.
        step_tag: What a published process reward model reads after each step. For a token
            classifier the default is a line break. A language model scores steps only if this is
            given, and then reads them as Math-Shepherd does, whose tag is "ки".
        step_tokens: The two tokens whose logits that language model gives at the tag, for a correct
            and a wrong step. The default is `("+", "-")`.

    Returns:
        The verifier, ready to score.
    """
    local: dict[str, Any] = {
        "verifier": verifier,
        "dtype": dtype,
        "shards": shards,
        "logprob": logprob,
        "device": device,
        "step_reduce": step_reduce,
        "step_separator": step_separator,
        "step_tag": step_tag,
        "step_tokens": step_tokens,
    }
    if not is_served(run_dir):
        from rocjax.training.runs.loading import load_local

        return load_local(run_dir, head, text_form=text_form, max_length=max_length, **local)
    if given := [name for name, value in local.items() if value is not None and value is not False]:
        raise InputError(f"{given[0]} cannot change a served model. Give it to the server.")
    from rocjax.sampling import ServedVerifier

    return ServedVerifier(as_url(run_dir) or "", head, text_form=text_form, max_length=max_length)
