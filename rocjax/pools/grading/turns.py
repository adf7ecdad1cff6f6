"""Separate a model's own turns from its tool calls and from what the tools replied."""

import re

from rocjax.pools.grading.scanning import Cue, CuedPattern

TURN_BREAK = "\ue000"  # a character for private use, which stands where a tool replied

_CALL_TAGS = r"tool_calls?|tool_use|function_calls?|search|query|python|code|llm-code|tool_code"
_OUTPUT_TAGS = (
    r"(?:tool|function|search|code|execution)[_-](?:response|result|output)s?|information"
    r"|observation|interpreter|llm-code-output|documents?|passages?|retrieved\w{0,12}"
)
_TOKEN = (
    r"<\|(?:im_start|im_end|start_header_id|end_header_id|eot_id|eom_id)\|>"
    r"|<(?:start|end)_of_turn>"
)
_ROLE = r"(?:user|tool|function|ipython|observation)"
_ASSISTANT = (
    r"(?:(?:<\|(?:im_start|start|start_header_id)\|>|<start_of_turn>)(?:assistant|model)"
    r"(?:<\|end_header_id\|>)?|<\|assistant\|>|<｜Assistant｜>|(?m:^(?i:assistant)(?::|$)))"
)
_OUTPUT = CuedPattern(
    rf"<(?P<tag>{_OUTPUT_TAGS})(?: [^<>\n]{{0,99}})?>(?! tags?\b| and <|[`'\"] )"
    r".*?(?:</(?P=tag)>|\Z)"
    # Elsewhere, a model may put its own answer in these two tags.
    r"|(?P<called></(?:search|query|python|code|tool_call)>\s{0,9})"
    r"<(?P<plain>results?|output)>.*?(?:</(?P=plain)>|\Z)"
    r"|```(?:tool_)?outputs?\n.*?(?:```|\Z)"
    r"|\[TOOL_RESULTS\].*?(?:\[/TOOL_RESULTS\]|\Z)"
    r"|<｜tool▁outputs▁begin｜>.*?(?:<｜tool▁outputs▁end｜>|\Z)"
    r"|<\|begin_(?P<found>of_documents|search_result)\|>.*?(?:<\|end_(?P=found)\|>|\Z)"
    r"|(?:<\|(?:im_start|start_header_id)\|>(?:tool|function|ipython)\b|<\|observation\|>"
    r"|<\|start\|>[\w.]{1,60} to=assistant"
    r"|(?<=</tool_call>)\s{1,9}(?:user|tool|function)(?:\n|: )(?!\s{0,9}<))"
    rf".*?(?={_ASSISTANT}|\Z)",
    re.DOTALL,
    [Cue("<|```|[tool_results]"), Cue("</tool_call>", [len("</tool_call>")])],
)
# In ReAct, an observation follows an action, and lasts until the model thinks or answers.
_OBSERVATION = re.compile(
    r"^Action(?: \d{1,2})?:(?:(?!\nObservation|\nAction:).){0,2000}\nObservation(?: \d{1,2})?:"
    r".*?(?=^(?:Thought|Action|(?:Final )?Answer)\b|\Z)",
    re.DOTALL | re.MULTILINE,
)
_BEFORE_OUTPUT = re.compile(
    rf"(?:\s|{_TOKEN}|<\|call\|>|<｜end▁of▁sentence｜>|(?<![^\n>]){_ROLE}:?)*\Z", re.IGNORECASE
)
_AFTER_OUTPUT = re.compile(rf"(?:\s|{_TOKEN})*?{_ASSISTANT}|(?:\s|{_TOKEN})*")
_CALL = re.compile(
    rf"<(?P<tag>{_CALL_TAGS})>(?:(?!<(?P=tag)>).)*?</(?P=tag)>|```\w{{1,12}}\n.*?```"
    r"|(?:\[TOOL_CALLS\]|<\|python_tag\|>|<｜tool▁calls▁begin｜>|<\|channel\|>commentary to=).*",
    re.DOTALL,
)
_OPEN_CALL = re.compile(r"<tool_call>(?:(?!</tool_call>).)*(?:</tool_call>\s*)?\Z", re.DOTALL)
_SUBMITS = re.compile(r'"(?:final_)?answer" ?:')


def _without_calls(turn: str) -> str:
    """A call that hands in an answer stays, as that is the model's own word."""
    return _CALL.sub(lambda call: call[0] if _SUBMITS.search(call[0]) else "\n", turn)


def without_tools(response: str) -> str:
    """Return a response with `TURN_BREAK` in place of each tool call and its output."""
    if "\nObservation" in response:
        response = _OBSERVATION.sub(f"\n{TURN_BREAK}\n", response)
    if not any(sign in response for sign in ("<", "```", "[TOOL")):
        return response
    turns, start = [], 0
    for output in _OUTPUT.finditer(response):
        turn = response[start : output.start()] + (output["called"] or "")
        roles = _BEFORE_OUTPUT.search(turn, max(len(turn) - 99, 0))
        turns.append(_without_calls(turn[: roles.start()] if roles else turn))
        after = _AFTER_OUTPUT.match(response, output.end())
        start = after.end() if after else output.end()
    last = response[start:]
    if (call := last.rfind("<tool_call>")) >= 0 and _OPEN_CALL.match(last, call):
        turns += [_without_calls(last.removesuffix("</tool_call>") + "</tool_call>"), ""]
    else:
        turns.append(last)
    return f"\n{TURN_BREAK}\n".join(turns)
