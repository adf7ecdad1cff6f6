"""The bodies of requests. Other servers' further fields are ignored, unless they change a reply."""

import json
from typing import Annotated, Any, Literal, TypeVar

import pydantic
from pydantic import Field

from rocjax.support.errors import InputError
from rocjax.support.schema import Finite
from rocjax.support.words import printable

_FAULTS_SHOWN = 3

T = TypeVar("T")
# Without this, a long list with a fault in each entry would take long to refuse.
Many = Annotated[list[T], Field(fail_fast=True)]
Messages = Annotated[Many[dict[str, Any]], Field(min_length=1)]
Texts = str | Many[str] | Many[int] | Many[Many[int]]


class Body(pydantic.BaseModel, strict=True):
    pass


class PoolBody(Body, extra="allow"):
    """A row of a pool file. `tallies` asks for counts that a client can add up over requests."""

    id: str | int | None = None
    prompt: str | Messages | None = None
    responses: Many[str] | None = None
    steps: Many[Many[str]] | None = None
    features: Many[Many[Finite]] | None = None
    scores: dict[str, Many[Finite]] = {}
    tallies: bool = False


class TextsBody(Body):
    """For vLLM's `/classify` and `/pooling`, and SGLang's `/classify` and `/v1/embeddings`."""

    input: Texts | None = None
    messages: Messages | None = None
    text: str | Many[str] | None = None
    input_ids: Many[int] | Many[Many[int]] | None = None
    rid: str | Many[str] | None = None
    use_activation: bool | None = None
    activation: bool | None = None  # its name in older versions of vLLM
    encoding_format: Literal["float", "base64"] | None = None
    embed_dtype: Literal["float32"] = "float32"
    task: Literal["classify"] | None = None


class RewardBody(Body):
    """For OpenRLHF's `/get_reward`."""

    query: Many[str]
    prompts: Many[str] | None = None


B = TypeVar("B", bound=Body)


def read_body(kind: type[B], content: bytes) -> B:
    """Parse and check a body, and name the field that is at fault."""
    try:
        fields = json.loads(content)  # Unlike pydantic's parser, this allows a lone surrogate.
    except (ValueError, RecursionError) as error:
        raise InputError(f"The body is not JSON: {error}") from None
    if not isinstance(fields, dict):
        raise InputError("The body must be a JSON object.")
    try:
        return kind.model_validate(fields)
    except pydantic.ValidationError as error:
        faults = error.errors(include_url=False, include_input=False)
        # Of a field's alternative forms, the one that got furthest was probably meant.
        faults.sort(key=lambda fault: -len(fault["loc"]))
        said = dict.fromkeys(f"{_place(fault['loc'])}: {fault['msg']}" for fault in faults)
        raise InputError("; ".join(list(said)[:_FAULTS_SHOWN]) + ".") from None


def _place(location: tuple[Any, ...]) -> str:
    """Leave out pydantic's names for the alternatives."""
    steps = [str(p) for p in location if p != "str" and p != "int" and "[" not in str(p)]
    return printable(".".join(steps)[:100])
