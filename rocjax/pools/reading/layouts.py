"""Which column holds which field, in rocjax's own files and in those of other tools."""

import dataclasses
import re
from collections.abc import Callable, Collection, Mapping

from rocjax.pools.reading.tools import (
    batch,
    evalscope,
    inspect_log,
    judgebench,
    livecodebench,
    lm_eval,
    nemo_skills,
    opencompass,
    preference,
    prm800k,
    stepwise,
)
from rocjax.pools.reading.values import BadValue, Reading, Row, column_key, is_missing, unpacked
from rocjax.support.words import shown


@dataclasses.dataclass(frozen=True)
class Layout:
    """One tool's way to write pools.

    Attributes:
        name: What `--layout` calls it.
        marks: The columns by which it is recognised.
        fields: For each field, the columns that may hold it, best first.
        derive: Computes further columns from a row, whose keys are `column_key`s. It returns them
            once for each row to be read in its place, so not at all for a row that is left out.
        note: What the user should know about how it is read.
        accepts: Tells its rows from those of other tables that have the same `marks`.
        reads: The columns that `derive` uses up, besides the `marks`.
    """

    name: str
    marks: tuple[str, ...]
    fields: Mapping[str, str]
    derive: Callable[[Row, Reading], list[Row]] | None = None
    note: str = ""
    accepts: Callable[[Row], bool] = lambda row: True
    reads: tuple[str, ...] = ()

    @property
    def has_responses(self) -> bool:
        """False for files that hold only questions."""
        return "response" in self.fields

    def fits(self, row: Row) -> bool:
        """Whether a row has this layout."""
        return not lacking(self, row) and self.accepts(row)


def _is_qwen_math(row: Row) -> bool:
    return ("pred" in row or "pred_score" in row) and isinstance(unpacked(row["score"]), list)


def _evalplus(row: Row, reading: Reading) -> list[Row]:
    statuses = [row["base_status"]]
    if not is_missing(row.get("plus_status")):  # a run with --base-only has none
        statuses.append(row["plus_status"])
    words = [str(status).strip().casefold() for status in statuses]
    for word, status in zip(words, statuses, strict=True):
        if word not in ("pass", "fail", "timeout"):
            raise BadValue(f"a status is {shown(status)}, not pass, fail or timeout")
    return [{"passed": set(words) == {"pass"}}]


def _ppe(row: Row, reading: Reading) -> list[Row]:
    numbers = sorted(int(key[9:]) for key in row if re.fullmatch(r"response_[1-9]\d{0,5}", key))
    return [{"response_n": [row[f"response_{number}"] for number in numbers]}]


OWN = Layout(
    "rocjax",
    (),
    {
        "id": "id query_id question_id task_id",
        "prompt": "prompt question problem",
        "reference": "reference",
        "response": "responses response completions completion",
        "answer": "answers",
        "label": "labels label is_correct correct",
        "score": "scores score",
        "features": "features",
    },
)
QUESTIONS = Layout(
    "questions",
    (),
    {
        "id": "id query_id question_id task_id unique_id record_id",
        "prompt": "prompt question problem",
        "reference": "reference answer target",
    },
)
REFERENCES = Layout(
    "questions", (), {**QUESTIONS.fields, "id": f"custom_id {QUESTIONS.fields['id']}"}
)
"""The questions of a batch, which need no prompt if its input file is given too."""

BATCH_INPUT = Layout(
    "batch-input",
    ("custom_id", "body"),
    {"id": "custom_id", "prompt": "body_prompt", "reference": QUESTIONS.fields["reference"]},
    batch.derive_input,
    accepts=batch.is_input,
)
BATCH_OUTPUT = Layout(
    "batch-output",
    ("custom_id", "response"),
    {**OWN.fields, "id": "custom_id", "response": "choice"},
    batch.derive_output,
    accepts=batch.is_output,
    reads=("error",),
)
NEMO_SKILLS = Layout(
    "nemo-skills",
    ("generation",),
    {
        "id": OWN.fields["id"],
        "prompt": "problem question prompt messages",
        "reference": "expected_answer reference",
        "response": "whole_generation",
        "answer": "predicted_answer",
        "label": " ".join(nemo_skills.LABELS),
        "completion_tokens": "num_generated_tokens",
    },
    nemo_skills.derive,
    accepts=nemo_skills.is_output,
    reads=("_full_generation", "reasoning_content"),
)
_PREFERENCE = {
    "prompt": "shared_prompt",
    "response": "chosen+rejected",
    "label": "is_chosen",
}
_CHOSEN = "Chosen counts as correct and rejected as wrong, though a preference need not mean that."
_ALL_STEPS = "A response counts as correct if all of its steps do."
_TRL_STEPWISE = Layout(
    "trl-stepwise",
    ("completions", "labels"),
    {"prompt": OWN.fields["prompt"], **stepwise.FIELDS, "label": "all_steps"},
    stepwise.derive_trl,
    f"A row's completions are the steps of one response. {_ALL_STEPS} If the completions are whole "
    "responses, pass --map response=completions.",
    lambda row: "prompt" in row and stepwise.is_trl(row),
)
_WITH_STEPS = (
    Layout(
        "prm800k",
        ("question", "label"),
        {
            "prompt": "question.problem",
            "reference": "question.ground_truth_answer",
            **stepwise.FIELDS,
            "answer": "stated_answer",
            "label": "verdict",
        },
        prm800k.derive,
        "A neutral step counts as correct, and a solution as wrong if any step is.",
        prm800k.is_rated,
    ),
    Layout(
        "math-shepherd",
        ("input", "label"),
        {"prompt": "question_text", **stepwise.FIELDS, "label": "last_step"},
        stepwise.derive_shepherd,
        "A response has the label of its last step, which gives the final answer.",
        stepwise.is_shepherd,
    ),
    Layout(
        "processbench",
        ("problem", "steps", "label"),
        {"prompt": "problem", **stepwise.FIELDS, "label": "final_answer_correct"},
        stepwise.derive_processbench,
        "The steps after the first wrong one have no label.",
        stepwise.is_processbench,
    ),
    Layout(
        "openr",
        ("question", "process"),
        {"prompt": "question", **stepwise.FIELDS, "label": "all_steps"},
        stepwise.derive_openr,
        _ALL_STEPS,
        stepwise.is_openr,
        reads=("label", "labels"),
    ),
    Layout(
        "omegaprm",
        ("question", "reasoning_steps"),
        {
            "prompt": "question",
            "reference": "final_answer",
            **stepwise.FIELDS,
            "label": "all_steps",
        },
        stepwise.derive_omegaprm,
        f"A step is correct if its mc_value is above 0.5. {_ALL_STEPS} Many are unfinished.",
        stepwise.is_omegaprm,
    ),
    _TRL_STEPWISE,
)
_OTHERS = (
    Layout(
        "qwen-math",
        ("question", "score"),
        {
            "id": "idx",
            "prompt": "question",
            "reference": "gt answer",
            "response": "response code",
            "answer": "pred",
            "label": "score",
            "score.pred_score": "pred_score",
        },
        accepts=_is_qwen_math,
    ),
    Layout(
        "search-and-learn",
        ("problem", "completions", "scores"),
        {
            "id": "unique_id",
            "prompt": "problem",
            "reference": "answer",
            "response": "completions",
            "score.agg_scores": "agg_scores",
            "score.steps": "scores",
        },
    ),
    Layout(
        "genrm",
        ("question_id", "model_output", "correctness"),
        {
            "id": "question_id",
            "prompt": "question",
            "reference": "target",
            "response": "model_output",
            "answer": "extracted_answer",
            "label": "correctness",
        },
    ),
    Layout(
        "lm-eval",
        ("doc_id", "resps"),
        {
            "id": "doc_id",
            "prompt": "question_as_sent",
            "reference": "target",
            "response": "resps",
        },
        lm_eval.derive,
        "It has no label for each response: add --grade.",
        reads=("arguments",),
    ),
    Layout(
        "evalplus",
        ("task_id", "solution", "base_status"),
        {"id": "task_id", "response": "solution", "label": "passed"},
        _evalplus,
        "A solution is correct if it passed the base tests, and the plus tests where they ran.",
    ),
    Layout(
        "ppe",
        ("response_1", "response_2", "scores"),
        {"id": "question_id", "prompt": "prompt", "response": "response_n", "label": "scores"},
        _ppe,
    ),
    Layout(
        "monkeys",
        ("samples", "is_corrects"),
        {
            "id": "orig_dset_idx",
            "prompt": "question prompt",
            "reference": "gt_answer",
            "response": "samples",
            "label": "is_corrects",
        },
    ),
    Layout(
        "rewardbench2",
        ("chosen", "rejected"),
        {"id": "id", **_PREFERENCE},
        preference.derive,
        accepts=preference.has_lists,
    ),
    Layout(
        "sharegpt-pairs",
        ("conversations", "chosen", "rejected"),
        _PREFERENCE,
        preference.derive,
        _CHOSEN,
    ),
    Layout("trl-pairs", ("chosen", "rejected"), _PREFERENCE, preference.derive, _CHOSEN),
    BATCH_OUTPUT,
    NEMO_SKILLS,
    Layout(
        "livecodebench",
        ("question_id", "output_list"),
        {
            "id": "problem_key",
            "prompt": "question_content+starter_code code+input",
            "reference": "output",
            "response": "output_list",
            "answer": "pred_list",
            "label": "graded_list",
        },
        livecodebench.derive,
        reads=("question_content", "code"),
    ),
    Layout(
        "inspect",
        ("id", "epoch", "input", "output"),
        {
            "id": "id",
            "prompt": "input_messages",
            "reference": "single_target",
            "response": "reply",
            "label": "first_scorer",
        },
        inspect_log.derive,
        "Each epoch of a sample is one response.",
        inspect_log.is_sample,
        reads=("messages", "target", "scorer", "scores", "attachments"),
    ),
    Layout(
        "evalscope",
        ("sample_score",),
        {
            "id": "group_id",
            "prompt": "input_messages",
            "reference": "target",
            "response": "prediction",
            "answer": "extracted_prediction",
            "label": "main_metric",
            "completion_tokens": "output_tokens",
        },
        evalscope.derive,
        "Each repeat of a sample is one response.",
        evalscope.is_review,
        reads=("index", "input", "messages"),
    ),
    Layout(
        "opencompass",
        ("origin_prompt", "prediction"),
        {
            "prompt": "origin_prompt",
            "reference": "gold reference",
            "response": "prediction",
            "completion_tokens": "res_length",
        },
        opencompass.derive,
        "It has no labels: add --grade.",
        opencompass.is_output,
    ),
    Layout(
        "judgebench",
        ("response_a", "response_b"),
        {**_PREFERENCE, "response": judgebench.RESPONSES},
        judgebench.derive,
        "The better response counts as correct and the other as wrong.",
        judgebench.has_verdict,
        reads=judgebench.VERDICTS,
    ),
    Layout("trl-unpaired", ("prompt", "completion", "label"), OWN.fields),
)
LAYOUTS = {layout.name: layout for layout in (OWN, *_OTHERS, *_WITH_STEPS, QUESTIONS)}

KNOWN_COLUMNS = frozenset(
    column
    for layout in LAYOUTS.values()
    for column in (*layout.marks, *" ".join(layout.fields.values()).split())
) | {"instruction"}


def recognise(row: Row, mapping: Mapping[str, str]) -> Layout:
    """Return the layout of a first row, whose keys are `column_key`s.

    A `mapping` that names the responses or their labels says that the row is a plain table's, and
    not one of steps.
    """
    outcomes = (*stepwise.OUTCOMES, "final_answer_correct")
    if "response" not in mapping and column_key(mapping.get("label", outcomes[0])) in outcomes:
        for layout in _WITH_STEPS:
            if layout.fits(row) and not {"response", "responses"} & row.keys():
                return layout
    if "responses" in row or "labels" in row:
        return OWN
    return next((layout for layout in (*_OTHERS, BATCH_INPUT) if layout.fits(row)), OWN)


def lacking(layout: Layout, columns: Collection[str]) -> list[str]:
    """Return the columns that a layout needs and a row does not have."""
    return [mark for mark in layout.marks if mark not in columns]
