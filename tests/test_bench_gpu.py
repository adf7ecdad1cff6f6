"""The GPU benchmark at its toy size, on the CPU."""

import json
import subprocess
import sys
from pathlib import Path

SCRIPT = Path(__file__).parents[1] / "eval" / "bench_gpu.py"


def test_every_side_is_timed_on_the_same_case(tmp_path):
    command = [sys.executable, SCRIPT, "--toy", "--cases", "0.6b/train/short"]
    output = subprocess.check_output([*command, "--out", tmp_path / "out.jsonl"], text=True)
    found = {row["side"]: row for row in map(json.loads, (tmp_path / "out.jsonl").open())}
    assert found.keys() == {"rocjax", "torch", "trl"}
    assert found["rocjax"]["needed_rate"] < found["rocjax"]["rate"]
    lead = found["rocjax"]["rate"] / max(found[side]["rate"] for side in ("torch", "trl"))
    assert f"| {lead:.2f} | {found['rocjax']['waste']:.2f} |" in output


def test_scoring_and_serving_are_timed():
    cases = ["--cases", "0.6b/score/short", "0.6b/serve/short", "--sides", "rocjax"]
    output = subprocess.check_output([sys.executable, SCRIPT, "--toy", *cases], text=True)
    rows = [json.loads(line) for line in output.splitlines() if line.startswith("{")]
    assert [row["case"] for row in rows if row["rate"] > 0] == [
        "toy/score/short",
        "toy/serve/short",
    ]
