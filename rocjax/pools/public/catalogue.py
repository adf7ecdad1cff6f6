"""The data sets that `rocjax data` knows, with what a user must know about each."""

import dataclasses
import textwrap
from collections.abc import Callable

from rocjax.pools.public import recipes
from rocjax.pools.public.sources import Source
from rocjax.support.errors import check_known


@dataclasses.dataclass(frozen=True)
class DataSet:
    """One data set. If it has no recipe, its files ship in this package's folder `NAME/`.

    Attributes:
        name: What `rocjax data` calls it.
        credit: Who made the questions, the responses and the labels.
        licence: The terms of use.
        caveats: What would mislead someone who did not know it.
        parts: Its splits. Each is a file `NAME-PART.jsonl.gz`.
        sources: The repositories that it comes from.
        recipe: Takes the files of each source, and returns the pools of each part.
        grader: The grader that labels the recipe's pools, if the source has no labels.
    """

    name: str
    credit: str
    licence: str
    caveats: tuple[str, ...]
    parts: tuple[str, ...] = (recipes.WHOLE,)
    sources: tuple[Source, ...] = ()
    recipe: Callable[..., recipes.Parts] | None = None
    grader: str | None = None

    @property
    def files(self) -> dict[str, str]:
        """Each part's file name."""
        return {part: f"{self.name}{part and '-'}{part}.jsonl.gz" for part in self.parts}

    @property
    def notice(self) -> str:
        """The credit, sources, licence and caveats, for a terminal."""
        lines = [
            f"Credit: {self.credit}",
            *(f"Source: https://github.com/{source}" for source in self.sources),
            f"Licence: {self.licence}",
            "Caveats:",
            *(f"- {caveat}" for caveat in self.caveats),
        ]
        return "\n".join(
            textwrap.fill(line, 100, subsequent_indent="  ", break_on_hyphens=False)
            for line in lines
        )


_ZEROEVAL = ("WildEval/ZeroEval", "8c1485edf12c6efb5f69135a562927c5ad484059")
_ZEROEVAL_CREDIT = 'Responses from "ZeroEval" (Bill Yuchen Lin, 2024)'
_ZEROEVAL_CAVEATS = (
    "Each response is another model's greedy answer, and `generators` names the models. So the "
    "generator is their mixture, and a verifier can learn a model's style.",
    "The labels and answers come from the grader of the installed rocjax, which makes a few "
    "mistakes. Report rocjax's version with your results.",
)
_SMOLLM_CREDIT = (
    "Responses sampled from SmolLM2-135M-Instruct (Allal et al., 2025), to questions that rocjax "
    "generated. The files come with rocjax, so nothing is downloaded."
)
_SMOLLM_CAVEATS = (
    "The questions are generated two-step arithmetic problems in eight wordings. The splits share "
    "the wordings and many single steps, but no question.",
    "A label checks the final number, not the working.",
    "The `ngram` verifier checks arithmetic, so it has an advantage on these questions.",
    "The model saw six solved examples, which the prompts leave out.",
)

_DATA_SETS = (
    DataSet(
        "smollm",
        credit=_SMOLLM_CREDIT,
        licence="Apache 2.0.",
        caveats=(*_SMOLLM_CAVEATS, "The score `logprob` depends on those examples."),
        parts=("train", "val", "test", "large"),
    ),
    DataSet(
        "smollm-10k",
        credit=_SMOLLM_CREDIT,
        licence="Apache 2.0.",
        caveats=(
            *_SMOLLM_CAVEATS,
            "No question is in `smollm`, and the wordings have other shares than there.",
        ),
        parts=("train", "val", "test"),
    ),
    DataSet(
        "gsm8k",
        credit='Responses, labels and verdicts from "Generative Verifiers: Reward Modeling as '
        'Next-Token Prediction" (Zhang et al., 2024), for training questions of GSM8K (OpenAI).',
        licence="MIT, copyright 2021 OpenAI.",
        caveats=(
            "The source keeps at most 32 responses of each class. So accuracies describe these "
            "pools and not the generator, and a vote count leaks the label: test no vote on them.",
            "The score `judge` comes from a model that saw a reference solution. It has many ties. "
            "Evaluate it, but never use it as a feature.",
            "The source's labels have a few slips, such as 14.5 read as 14.",
            "This is a subset of the source, split by question. It is not GSM8K's own split.",
        ),
        parts=("train", "val", "test"),
        sources=(
            Source(
                "genrm-star/genrm-critiques",
                "083c3a24db0560a31c9ec70675d566671b386e22",
                "genrm-critiques.sha256",
            ),
        ),
        recipe=recipes.gsm8k,
    ),
    DataSet(
        "cruxeval",
        credit='Questions, responses and labels from "CRUXEval: A Benchmark for Code Reasoning, '
        'Understanding and Execution" (Gu et al., 2024).',
        licence="MIT, copyright 2023 CRUXEval Team (responses) and 2023 Meta (questions).",
        caveats=(
            "A pool has ten samples from each of 31 model set-ups, so the generator is their "
            "mixture.",
            "The responses are short predictions of a function's output, and most are repeats.",
        ),
        sources=(
            Source(
                "crux-eval/crux-eval.github.io",
                "bbca8150320397859dbb3c359fbb6a885b1d9a3f",
                "cruxeval-results.sha256",
            ),
            Source(
                "facebookresearch/cruxeval",
                "190faf16d175b5847b0af05d937872b1fb395942",
                "cruxeval.sha256",
            ),
        ),
        recipe=recipes.cruxeval,
    ),
    DataSet(
        "game24",
        credit="Puzzles, GPT-4's responses and labels from \"Tree of Thoughts: Deliberate Problem "
        'Solving with Large Language Models" (Yao et al., 2023).',
        licence="MIT, copyright 2023 Shunyu Yao.",
        caveats=(
            "Half of the pools have no correct response.",
            "The prompt only states the puzzle. The model saw solved examples too.",
        ),
        sources=(
            Source(
                "princeton-nlp/tree-of-thought-llm",
                "ab400345c5ea39d28ea6d7d3be0e417b11113c87",
                "tree-of-thought-llm.sha256",
            ),
        ),
        recipe=recipes.game24,
    ),
    DataSet(
        "rewardmath",
        credit='Scores and labels from "Evaluating Robustness of Reward Models for Mathematical '
        'Reasoning" (Kim et al., 2024), for problems of MATH (Hendrycks et al.).',
        licence="MIT, copyright 2024 Sunghwan Kim.",
        caveats=(
            "The pools are curated, not sampled. The one solution that is derived from the human "
            "one is labelled correct.",
            "The pools have the scores of 22 reward models and judges, but no response text. "
            "Scores of steps are reduced to their minimum.",
        ),
        sources=(
            Source(
                "kimsh0507/RewardMATH_official",
                "cde06ab3f5466e1f94e74ba4fadf0e6561434ecb",
                "rewardmath.sha256",
            ),
        ),
        recipe=recipes.rewardmath,
    ),
    DataSet(
        "zeroeval-math5",
        credit=f"{_ZEROEVAL_CREDIT}, for level-5 problems of MATH (Hendrycks et al.).",
        licence="Apache 2.0.",
        caveats=(
            *_ZEROEVAL_CAVEATS,
            "39 responses are empty and 24 are an API's error message. They count as wrong.",
        ),
        sources=(Source(*_ZEROEVAL, "zeroeval-math5.sha256"),),
        recipe=recipes.zeroeval,
        grader="math",
    ),
    DataSet(
        "zeroeval-gsm8k",
        credit=f"{_ZEROEVAL_CREDIT}, for the test questions of GSM8K (OpenAI).",
        licence="Apache 2.0. The questions are under the MIT licence, copyright 2021 OpenAI.",
        caveats=_ZEROEVAL_CAVEATS,
        sources=(Source(*_ZEROEVAL, "zeroeval-gsm8k.sha256"),),
        recipe=recipes.zeroeval,
        grader="number",
    ),
    DataSet(
        "wmt-ted",
        credit='Ratings by professional translators, from "Experts, Errors, and Context" (Freitag '
        "et al., 2021), of the WMT21 systems' translations of five TED talks (TED.com).",
        licence="Apache 2.0 for the ratings. TED keeps the copyright of the talks and their "
        "translations, under Creative Commons BY-NC-ND: use them for no commercial purpose, and "
        "do not pass these files on. TED's usage policy may restrict training further, so read it.",
        caveats=(
            "The pools have rewards and no labels. A reward is the MQM score: 0 for no error, "
            "less 5 for each major error and 1 for a minor one, or 0.1 if it is in punctuation.",
            "Each response is another system's translation, and `generators` names the systems. So "
            "the generator is their mixture. The human translations are not among the responses.",
            "One person rated each translation, so the rewards are noisy, and equal texts often "
            "differ in reward. That person saw the whole talk, but a prompt has one sentence.",
            "The splits are by talk, and the test split has only two. Intervals over its queries "
            "say nothing about other talks. Each sentence is there once for each language pair.",
        ),
        parts=("train", "val", "test"),
        sources=(
            Source(
                "google/wmt-mqm-human-evaluation",
                "7fadea281aff8db61cc72fc3d469a4dca78b82a6",
                "wmt-ted.sha256",
            ),
        ),
        recipe=recipes.wmt_ted,
    ),
)
DATA_SETS = {data.name: data for data in _DATA_SETS}


def find_data_set(name: str) -> DataSet:
    """Return the data set of this name."""
    check_known(name, DATA_SETS, f"There is no data set {name!r}.")
    return DATA_SETS[name]
