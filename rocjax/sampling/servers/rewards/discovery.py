"""Find out which server is at an address, and which model it has."""

import dataclasses
import logging
from typing import TYPE_CHECKING, Any

from rocjax.sampling.servers.rewards import apis, texts
from rocjax.sampling.servers.rewards.connection import Connection
from rocjax.support.errors import InputError, check_known

if TYPE_CHECKING:
    from rocjax.verifiers.transformer.text.reader import Reader

log = logging.getLogger(__name__)

APIS = ("rocjax", "vllm", "sglang", "openrlhf")

_ENDPOINTS = ("/v1/classify", "/v1", "/classify", "/pooling", "/get_reward", apis.ROCJAX_PATH)
_ABSENT = (404, 405)
_OPENRLHF_LENGTH = 2048  # the default of its --data.max_len, beyond which it drops a text's end
# SGLang keeps a few positions for itself, and a text for OpenRLHF is closed and tokenised again.
_SPARE_TOKENS = 8


def split_address(url: str) -> tuple[str, str]:
    """Return a server's root, and the endpoint with which its address ends, if any."""
    scheme, _, rest = url.rstrip("/").partition("://")
    endpoint = next((path for path in _ENDPOINTS if rest.endswith(path)), "")
    return f"{scheme.lower()}://{rest.removesuffix(endpoint)}", endpoint


def discover(
    connection: Connection,
    endpoint: str,
    api: str | None,
    model: str | None,
    tokenizer: str | None,
    text_form: str | None,
    max_length: int | None,
) -> apis.Api:
    """Ask the server about itself. The last five arguments are those of `ServedVerifier`."""
    root = connection.root
    api = api or ("openrlhf" if endpoint == "/get_reward" else None)
    cards = [] if api == "openrlhf" else connection.ask("/v1/models", _cards, expected=_ABSENT)
    api = api or _kind(connection, cards)
    card = _card(root, cards, model)

    def reader(source: str | None, limit: int | None, spare: int = 0) -> "Reader":
        if not (source := tokenizer or source):
            raise InputError(
                f"{root} must be given the text that its model reads, but does not name the model. "
                "Give its Hub name or its folder with --tokenizer."
            )
        limit = max_length or limit
        try:
            found = texts.load_reader(source, text_form, limit and max(limit - spare, 8))
        except InputError as error:
            if tokenizer:
                raise
            raise InputError(
                f"{root} needs its model's tokenizer here. Name a copy with --tokenizer. {error}"
            ) from None
        if found.tokenizer.cls_token and not (found.chat or found.joined):
            raise InputError(
                f"{source} is an encoder, which reads prompt and response as a pair. Score with "
                "the model itself or through `rocjax serve`, or pass --text-form trl for one "
                "joined text."
            )
        return found

    if api == "rocjax":
        if tokenizer or text_form or max_length:
            raise InputError(
                f"{root} is `rocjax serve`, which makes its own text. Leave out the tokenizer, and "
                "give --text-form and --max-length to the server."
            )
        return _rocjax(connection, card)
    if api == "openrlhf":
        found = reader(None, _OPENRLHF_LENGTH, _SPARE_TOKENS)
        return apis.OpenRlhf(connection, "/get_reward", model or "openrlhf", {"url": root}, found)
    if "id" not in card:
        raise InputError(f"{root} does not list its models. Name one with --served-model.")
    name, limit = card["id"], card.get("max_model_len")
    if api == "sglang":
        info = connection.ask("/model_info", _fields, expected=_ABSENT)
        info = info or connection.ask("/get_model_info", _fields, expected=_ABSENT)
        if info.get("is_generation"):
            raise InputError(f"{root} generates text. Start a reward model with --is-embedding.")
        if card.get("parent"):
            raise InputError(f"{name!r} is a LoRA adapter, which rocjax cannot ask SGLang for.")
        facts = {field: info.get(field) for field in ("model_path", "weight_version")}
        found = reader(info.get("tokenizer_path"), limit and limit - _SPARE_TOKENS)
        return apis.Sglang(connection, "/classify", name, facts, found)
    path = "/pooling" if endpoint == "/pooling" else "/classify"
    vllm = apis.Vllm(connection, path, name, {"root": card.get("root"), "path": path})
    by_messages = dataclasses.replace(vllm, at_once=1)  # A request holds one conversation.
    if not (tokenizer or text_form or max_length):
        try:
            if not texts.needs_tokens(found := reader(card.get("root"), None)):
                return dataclasses.replace(by_messages, markup=found.markup)
        except InputError:
            log.warning(
                "The tokenizer of %s is not at hand, so the server makes the tokens. Its scores "
                "are wrong if the model's pad token is EOS. --tokenizer rules that out.",
                name,
            )
            return by_messages
    return dataclasses.replace(vllm, reader=reader(card.get("root"), limit))


def _cards(reply: Any) -> list[dict[str, Any]]:
    return [] if reply in _ABSENT else [{**card, "id": str(card["id"])} for card in reply["data"]]


def _fields(reply: Any) -> dict[str, Any]:
    return {} if reply in _ABSENT else {**reply}


def _kind(connection: Connection, cards: list[dict[str, Any]]) -> str:
    if cards and cards[0].get("owned_by") in APIS:
        return str(cards[0]["owned_by"])
    # OpenRLHF's server has one path, which refuses a GET as the wrong method.
    if not cards and connection.ask("/get_reward", lambda reply: reply == 405, expected=_ABSENT):
        return "openrlhf"
    raise InputError(
        f"{connection.root} does not say that it is rocjax, vLLM, SGLang or OpenRLHF. Check the "
        "address, or name its API with --api. For a language model's verdicts, use `rocjax judge`."
    )


def _card(root: str, cards: list[dict[str, Any]], model: str | None) -> dict[str, Any]:
    named = {card["id"]: card for card in cards}
    if not named:
        return {"id": model} if model else {}
    if model is None:
        # vLLM lists one model under each of its names.
        if len({str(card.get("root") or card["id"]) for card in cards}) > 1:
            raise InputError(f"{root} has the models {list(named)}. Name one with --served-model.")
        return cards[0]
    check_known(model, named, f"{root} has no model {model!r}.")
    return named[model]


def _rocjax(connection: Connection, card: dict[str, Any]) -> apis.Api:
    try:
        heads, facts = tuple(card["heads"]), {"fingerprint": card["fingerprint"]}
        head, reads = heads.index(card["head"]), tuple(card["reads"])
    except (LookupError, TypeError, ValueError):
        raise InputError(f"{connection.root} is not `rocjax serve`. Check --api.") from None
    described = facts, None, heads, head, reads, card.get("identities", ())
    return apis.Rocjax(connection, apis.ROCJAX_PATH, card["id"], *described, at_once=256)
