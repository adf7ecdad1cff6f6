"""The page's query explorer, which draws any query in the browser."""

import base64
import json
import zlib
from collections.abc import Sequence

import numpy as np

from rocjax.evaluation.figures.style import COLORS, run_styles
from rocjax.evaluation.report.page import Widget, asset
from rocjax.evaluation.statistics.queries import find_query, typical_query
from rocjax.evaluation.statistics.results import Evaluated
from rocjax.pools import Pool
from rocjax.support.words import printable, shorten

_EMBEDDED_BYTES = 1_800_000  # compressed; base64 adds a third
_PROMPT_CHARACTERS = 1500


def explorer(evaluation: Evaluated, queries: Sequence[str]) -> tuple[str, Widget]:
    """A paragraph and the explorer. It holds the `queries` first, and as many others as fit."""
    pools, stats = evaluation._measured, evaluation.statistics
    verifiers = stats.standings()
    first = [find_query(pools, query) for query in queries] or [typical_query(pools, verifiers[0])]
    header = {
        "verifiers": list(map(printable, verifiers)),
        "colors": COLORS,
        "shown": [verifiers.index(name) for name in run_styles(stats, None)],
        "noun": stats.noun,
    }
    packer = zlib.compressobj()
    packed = bytearray(packer.compress(json.dumps(header).encode()))
    embedded = 0
    for index in dict.fromkeys([*first, *range(len(pools))]):
        if len(packed) > _EMBEDDED_BYTES and embedded >= len(first):
            break
        pool = pools[index]
        prompt = shorten(pool.prompt_text, _PROMPT_CHARACTERS)
        row = [index, pool.id, prompt, [_ranks(pool, name) for name in verifiers]]
        packed += packer.compress(b"\n" + json.dumps(row).encode())
        embedded += 1
    data = base64.b64encode(packed + packer.flush()).decode()
    text = "The paper's three panels, for any query. The axis ends at the pool's size."
    if embedded < len(pools):
        text += f" The page holds {embedded:,} of the {len(pools):,} queries; add one with --query."
    return text, Widget(asset("explorer.html").replace("@DATA@", data), asset("explorer.js"))


def _ranks(pool: Pool, verifier: str) -> str:
    """A digit for each response, best first: its label, plus 2 if it ties with the one before."""
    scores, labels = pool.column(verifier), pool.need("labels")
    order = np.lexsort((labels, -scores))
    digits = labels[order] + ord("0")
    digits[1:] += 2 * (scores[order][1:] == scores[order][:-1])
    return digits.astype(np.uint8).tobytes().decode()
