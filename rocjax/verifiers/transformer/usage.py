"""The lines of a model card with which transformers gives an export's scores."""

from rocjax.verifiers.transformer.pretrained.source import READOUT_KEY
from rocjax.verifiers.transformer.readout import Readout
from rocjax.verifiers.transformer.steps.text import StepReader
from rocjax.verifiers.transformer.steps.usage import describe_steps, step_scoring
from rocjax.verifiers.transformer.text.reader import Reader
from rocjax.verifiers.transformer.verifier import Blueprint, Transformer


def describe_score(blueprint: Blueprint) -> str:
    """Say in a few words what the score is."""
    if blueprint.options.readout == "steps":
        return describe_steps(blueprint.options.step_reduce)
    over_tokens = "mean" if blueprint.readout.mean else "total"
    return blueprint.readout.terms.description.replace("scaled log", f"scaled {over_tokens} log")


def describe_cut(reader: Reader) -> str:
    """Say what becomes of a long text."""
    long = f"Texts of more than {reader.max_length} tokens"
    if isinstance(reader, StepReader):
        return (
            f"Each response is a text or a list of its steps. {long} lose their last steps, and "
            "are scored on the others."
        )
    if not reader.cuts_middle:
        return f"{long} keep their end."
    return (
        f"{long} keep their first special tokens, and the ends of prompt and response. The "
        "tokenizer's own truncation would cut the question, and give other scores."
    )


def usage(verifier: Transformer, tokenizer_class: str = "AutoTokenizer") -> str:
    """Return Python code that scores as rocjax does, given `folder`, `prompt` and `responses`."""
    reader, readout = verifier.blueprint.reader, verifier.blueprint.readout
    classifier = verifier.blueprint.options.readout == "head"
    model_class = "AutoModelForSequenceClassification" if classifier else "AutoModelForCausalLM"
    if isinstance(reader, StepReader):
        model_class = "AutoModelForTokenClassification"
        scoring = step_scoring(reader, verifier.blueprint.options.step_reduce)
    elif reader.pair:
        scoring = _PAIRS
    else:
        scoring = [
            *_function("tokens(prompt, response, **settings)", _tokens(reader)),
            *_STAND_INS,
            *_function("read(response)", _read(reader, reader.max_length - len(readout.question))),
            *(_CLASSIFIER if classifier else _language_model(readout)),
        ]
    return "\n".join(
        [
            *(["from os.path import commonprefix", ""] if _STAND_INS[0] in scoring else []),
            *([] if classifier else ["import torch"]),
            f"from transformers import {model_class}, {tokenizer_class}",
            "",
            f"tokenizer = {tokenizer_class}.from_pretrained(folder)",
            f"model = {model_class}.from_pretrained({_loading(reader)})",
            *([] if reader.chat else _JOIN_TURNS),
            "",
            *scoring,
        ]
    )


def _function(signature: str, body: list[str]) -> list[str]:
    return [f"def {signature}:", *(f"    {line}" for line in body), ""]


def _loading(reader: Reader) -> str:
    # transformers' default attention leaves out the soft cap.
    return 'folder, attn_implementation="eager"' if reader.architecture.softcap else "folder"


_JOIN_TURNS = [
    "if not isinstance(prompt, str):",
    r"""    prompt = "\n".join(turn["content"] for turn in prompt)""",
]
_PAIRS = [
    'settings = {"padding": True, "truncation": True, "return_tensors": "pt"}',
    "batch = tokenizer([prompt] * len(responses), responses, **settings)",
    "scores = model(**batch).logits[:, 0]",
]
_STAND_INS = [
    "# What two unlike responses share lies before and after every response.",
    'one, other = tokens(prompt, "A"), tokens(prompt, "7")',
    'other = tokens(prompt, ".") if other == one else other',
    "",
]
_CLASSIFIER = [
    'batch = tokenizer.pad({"input_ids": [read(r)[0] for r in responses]}, return_tensors="pt")',
    "scores = model(**batch).logits[:, 0]",
]
_VERDICT = [
    "ids, _ = read(response)",
    'logits = model(torch.tensor([ids + readout["question"]])).logits[0, -1]',
    'yes, no = logits[readout["answers"]]',
    "return yes - no",
]


def _tokens(reader: Reader) -> list[str]:
    if reader.chat:
        return [
            'turns = [{"role": "user", "content": prompt}] if isinstance(prompt, str) else prompt',
            'chat = [*turns, {"role": "assistant", "content": response}]',
            "return tokenizer.apply_chat_template(chat, return_dict=True, **settings).input_ids",
        ]
    closed = reader.form == "trl" or reader.end
    response = "response.removesuffix(eos) + eos" if closed else "response"
    between = "" if reader.joined else r'"\n" + '
    special = ", add_special_tokens=False" if reader.form == "grpo" else ""
    return [
        *(["eos = tokenizer.eos_token"] if closed else []),
        f"return tokenizer(prompt + {between}{response}{special}, **settings).input_ids",
    ]


def _read(reader: Reader, limit: int) -> list[str]:
    lines = [
        f'"""Return at most {limit} tokens, and the index of the response\'s first."""',
        "ids = tokens(prompt, response)",
        "start = len(commonprefix([ids, one, other]))",
    ]
    if not reader.cuts_middle:
        return [
            *lines,
            f"kept = tokens(prompt, response, truncation=True, max_length={limit})",
            "return kept, start - (len(ids) - len(kept))",
        ]
    return [
        *lines,
        f"if len(ids) <= {limit}:",
        "    return ids, start",
        "room = start  # the prompt's share",
        f"if start > {3 * limit // 4}:",
        f"    room = max({limit // 2}, {limit} - (len(ids) - start))",
        'lead = min(len(commonprefix([ids, tokens("A", "."), tokens("7", ".")])), room // 2)',
        "kept = ids[:lead] + ids[start - room + lead : start]",
        f"return kept + ids[len(ids) - {limit} + room :], room",
    ]


def _language_model(readout: Readout) -> list[str]:
    score = _likelihood(readout) if readout.scores_likelihood else _VERDICT
    return [
        *_function("score(response)", [f"readout = model.config.{READOUT_KEY}", *score]),
        "with torch.no_grad():",
        "    scores = torch.stack([score(response) for response in responses])",
    ]


def _likelihood(readout: Readout) -> list[str]:
    hybrid, over_tokens = readout.kind == "hybrid", "mean" if readout.mean else "sum"
    head = ' + output.hidden_states[-1][0, -1] @ torch.tensor(readout["head"])'
    return [
        "ids, start = read(response)",
        "start = max(start, 1)  # Nothing predicts the first token.",
        "stop = len(ids) - max(len(commonprefix([one[::-1], other[::-1]])) - 1, 0)",
        f"output = model(torch.tensor([ids]){', output_hidden_states=True' * hybrid})",
        "predicted = output.logits[0, start - 1 : stop - 1].log_softmax(-1)",
        f"likelihood = predicted[range(stop - start), ids[start:stop]].{over_tokens}()",
        'scaled = readout["scale"] * likelihood + readout["bias"]',
        f"return scaled{head * hybrid}",
    ]
