"""The lines of a model card with which transformers gives the step scores of an export."""

from rocjax.verifiers.transformer.steps.text import StepReader

_COMBINED = {
    "min": "chances.min()",
    "product": "chances.prod()",
    "mean": "chances.mean()",
    "last": "chances[-1]",
}


def describe_steps(reduce: str) -> str:
    """Say in a few words what the score is."""
    combined = {"min": "minimum"}.get(reduce, reduce)
    return f"the {combined} of the probabilities that the steps are correct"


def step_scoring(reader: StepReader, reduce: str) -> list[str]:
    """Return code that sets `step_scores` and `scores`. A response may be a list of its steps."""
    limit = reader.max_length
    return f'''\
def tokens(text):
    return tokenizer(text, add_special_tokens=False).input_ids

def read(response):
    """Return at most {limit} tokens, and the index at which each step among them ends."""
    steps = response
    if isinstance(response, str):
        steps = [step for step in response.split({reader.separator!r}) if step.strip()]
    bos = [] if tokenizer.bos_token_id is None else [tokenizer.bos_token_id]
    ids, ends = bos + tokens(prompt), []
    start = len(ids)
    for step in steps or [response or ""]:
        ids += tokens(step) + tokens({reader.tag!r})
        ends.append(len(ids) - 1)
    if len(ids) > {limit} and start > {3 * limit // 4}:  # The prompt loses its beginning.
        lost = start - max({limit // 2}, {limit} - (len(ids) - start))
        ids, ends = bos + ids[len(bos) + lost :], [end - lost for end in ends]
    if ends[0] >= {limit}:  # No step fits, so the first is judged by its beginning.
        return [*ids[:{limit - 1}], ids[ends[0]]], [{limit - 1}]
    return ids[:{limit}], [end for end in ends if end < {limit}]

with torch.no_grad():
    step_scores = [
        model(torch.tensor([ids])).logits[0, ends].softmax(-1)[:, 1]
        for ids, ends in map(read, responses)
    ]
scores = torch.stack([{_COMBINED[reduce]} for chances in step_scores])'''.split("\n")
