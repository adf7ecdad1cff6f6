"""The page's query explorer, which draws any query in the browser."""

import base64
import json
import zlib
from collections.abc import Sequence

import numpy as np

from rocjax.evaluation.figures.style import COLORS
from rocjax.evaluation.report.page import Widget, asset
from rocjax.pools import Pool
from rocjax.support.words import printable, shorten

_EMBEDDED_BYTES = 1_800_000  # compressed; base64 adds a third
_PROMPT_CHARACTERS = 1500


def explorer(
    pools: Sequence[Pool],
    verifiers: Sequence[str],
    shown: Sequence[str],
    first: Sequence[int],
    noun: str,
) -> tuple[Widget, int]:
    """The page's query explorer, and how many queries fit into it. It opens on `first[0]`."""
    positions = [verifiers.index(name) for name in shown]
    header = {
        "verifiers": list(map(printable, verifiers)),
        "colors": COLORS,
        "shown": positions,
        "noun": noun,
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
    return Widget(asset("explorer.html").replace("@DATA@", data), asset("explorer.js")), embedded


def _ranks(pool: Pool, verifier: str) -> str:
    """A digit for each response, best first: its label, plus 2 if it ties with the one before."""
    scores, labels = pool.column(verifier), pool.need("labels")
    order = np.lexsort((labels, -scores))
    digits = labels[order] + ord("0")
    digits[1:] += 2 * (scores[order][1:] == scores[order][:-1])
    return digits.astype(np.uint8).tobytes().decode()
