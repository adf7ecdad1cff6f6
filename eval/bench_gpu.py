"""Time training and scoring on one GPU, beside a compiled PyTorch loop and TRL with Liger.

    python eval/bench_gpu.py                                    # the whole table
    python eval/bench_gpu.py --cases 0.6b/train/long --sides rocjax
    python eval/bench_gpu.py --toy                              # a trial, on any machine

Models have random weights and texts are generated, so nothing is downloaded. A training step has 8
pools, bfloat16 products and float32 AdamW. Rates count the tokens of whole texts, without padding.

rocjax runs with its default sizes. Its training includes packing, and its scoring tokenising. The
peers start from tokens that are sorted by length, and each figure is their best of several batch
sizes. They all compile first, at the same time. Then each side is timed with the GPU to itself.
"""

import argparse
import dataclasses
import itertools
import json
import logging
import os
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import gpu_peers
import psutil
from gpu_serving import ask_all, server
from gpu_workloads import POOLS, Case, Timing, Work
from timing import median_seconds, stepwise

import rocjax
from rocjax.hardware.compiling.targets import rates_of

CASES = [
    *(f"0.6b/train/{texts}" for texts in ("short", "long", "prompt")),
    *("0.6b/likelihood/short", "0.6b/lora/short", "0.6b/score/short", "0.6b/score/long"),
    *("0.6b/serve/short", "135m/train/short", "1.7b/train/short"),
]
SIDES = {"rocjax": "rocjax", "torch": "Compiled PyTorch", "trl": "TRL with Liger"}
SETTINGS: dict[str, dict[str, Any]] = {
    "train": {"tuning": "full", "readout": "head", "lm_weight": 0.0},
    "lora": {"tuning": "lora", "readout": "head", "lm_weight": 0.0},
    "likelihood": {"tuning": "full", "readout": "likelihood", "lm_weight": 1.0},
}
READING = {"dtype": "bfloat16", "text_form": "trl", "max_length": 4096}


def trainer_for(work: Work, case: Case, **changes: Any) -> Any:
    from rocjax.training.data import settle
    from rocjax.training.loop import Trainer
    from rocjax.training.loss import Loss
    from rocjax.training.start import starting_model

    settings = SETTINGS[case.task] | READING | {"model": str(work.model(case)), **changes}
    schedule = {"steps": work.steps, "eval_every": work.steps, "warm_start": 0.0, "lm_warmup": 0.0}
    config = rocjax.Config(objective="bon:32", batch_size=POOLS, **settings | schedule)
    *pools, spare = work.pools(case, work.steps * POOLS + 1)
    config, pools, val = settle(config, pools, [spare])
    model = starting_model(config, pools, heads=1)
    return Trainer.prepare(model, config, Loss.of(config), pools, val)


def time_training(work: Work, case: Case, **changes: Any) -> Timing:
    """Run the training loop over the same steps four times. The first time compiles."""
    import jax

    from rocjax.hardware.compiling.steps import token_counts

    trainer = trainer_for(work, case, **changes)
    state, outcome = trainer.step(trainer.start(), trainer.batches[0])
    outcome.read()
    first_step = time.time() - psutil.Process().create_time()

    def lap() -> None:
        nonlocal state
        with ThreadPoolExecutor(1) as host:  # which packs ahead, as in the training loop
            for batch in host.map(trainer.batches.__getitem__, range(work.steps)):
                state, _ = trainer.step(state, batch)
        jax.block_until_ready(state.weights)

    lap()
    seconds = median_seconds(lap, 3)
    counts = [token_counts(trainer, trainer.batches[step]) for step in range(work.steps)]
    text, tree, computed = map(sum, zip(*counts, strict=True))
    size = f"{trainer.config.micro_batch_tokens} tokens"
    return Timing(text / seconds, tree / seconds, size, jax_peak_gb(), first_step, computed / tree)


def time_scoring(work: Work, case: Case) -> Timing:
    pools = work.pools(case, work.scored)
    if case.task == "score":
        verifier = rocjax.load_verifier(work.model(case), **READING)
        verifier.score_pools(pools)
        seconds, peak = median_seconds(lambda: verifier.score_pools(pools), 3), jax_peak_gb()
    else:
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in READING.items()]
        with server(str(work.model(case)), flags) as address:
            seconds, peak = median_seconds(lambda: ask_all(address, pools), 3), None
    text, tree = work.count_tokens(pools)
    return Timing(text / seconds, tree / seconds, "", peak)


def jax_peak_gb() -> float | None:
    import jax

    return (jax.devices()[0].memory_stats() or {}).get("peak_bytes_in_use", 0) / 1e9 or None


def rocjax_side(work: Work, cases: Sequence[Case]) -> Iterator[Any]:
    logging.getLogger("rocjax").setLevel(logging.ERROR)
    yield {
        case: time_training(work, case) if case.trains else time_scoring(work, case)
        for case in cases
    }


def measure(
    work: Work, cases: Sequence[Case], sides: Sequence[str]
) -> Iterator[tuple[Case, str, Timing]]:
    """Cases that differ only in their texts share a process, and so what it has compiled."""
    groups = [list(group) for _, group in itertools.groupby(cases, lambda case: case[:2])]
    for group in groups if "rocjax" in sides else ():
        for found, _ in stepwise(rocjax_side, work, group):
            yield from ((case, "rocjax", timing) for case, timing in found.items())
    peers = [
        (side, stepwise(gpu_peers.measure, side, work, group))
        for group, side in itertools.product(groups, sides)
        if group[0].task in gpu_peers.TASKS.get(side, ())
    ]
    with ThreadPoolExecutor(len(peers) or 1) as threads:
        list(threads.map(lambda peer: next(peer[1]), peers))
    for side, steps in peers:
        for found, _ in steps:
            yield from ((case, side, timing) for case, timing in found.items())


def table(found: dict[Case, dict[str, Timing]], peak_tflops: float | None) -> str:
    def cell(case: Case, timing: Timing | None) -> str:
        if timing is None:
            return ""
        facts = [f"{timing.peak_gb:.0f} GB"] if timing.peak_gb else []
        if peak_tflops:
            operations = timing.needed_rate * case.operations_for_a_token
            facts.insert(0, f"{operations / peak_tflops / 1e12:.0%}")
        return f"{timing.rate / 1000:,.0f}" + f" ({', '.join(facts)})" * bool(facts)

    lines = [["Case", *SIDES.values(), "rocjax / best peer", "Computed / tree"], ["---"] * 6]
    for case, timings in found.items():
        ours, peers = timings.get("rocjax"), [t for side, t in timings.items() if side != "rocjax"]
        lead = f"{ours.rate / max(peer.rate for peer in peers):.2f}" if ours and peers else ""
        waste = f"{ours.waste:.2f}" if ours and ours.waste else ""
        cells = [cell(case, timings.get(side)) for side in SIDES]
        lines.append([f"`{'/'.join(case)}`", *cells, lead, waste])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def device_kind() -> str:
    """Ask the driver, since JAX would take the GPU's memory."""
    if not shutil.which("nvidia-smi"):
        return "CPU"
    command = ["nvidia-smi", "--query-gpu=name", "--format=csv,noheader"]
    return subprocess.check_output(command, text=True).partition("\n")[0]


def main(arguments: Sequence[str] | None = None) -> dict[Case, dict[str, Timing]]:
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=formatter)
    add = parser.add_argument
    add("--cases", nargs="+", default=CASES, metavar="MODEL/TASK/TEXTS", help="default: all")
    add("--sides", nargs="+", default=[*SIDES], choices=SIDES, help="default: all")
    add("--toy", action="store_true", help="use a tiny model, short texts and one step")
    add("--out", type=Path, help="also append each timing to this file, as a line of JSON")
    args = parser.parse_args(arguments)
    cases = [Case.parse(name, toy=args.toy) for name in args.cases]
    found: dict[Case, dict[str, Timing]] = {case: {} for case in cases}
    with tempfile.TemporaryDirectory() as folder:
        # Nothing that was compiled earlier may shorten the time to the first step.
        os.environ.update(TORCHINDUCTOR_CACHE_DIR=f"{folder}/torch", XDG_CACHE_HOME=folder)
        os.environ.setdefault("TORCHINDUCTOR_COMPILE_THREADS", "2")  # for each of the peers
        work = Work(Path(folder), toy=args.toy)
        work.write(found)
        for case, side, timing in measure(work, list(found), args.sides):
            found[case][side] = timing
            line = json.dumps({"case": "/".join(case), "side": side, **dataclasses.asdict(timing)})
            print(line, flush=True)
            if args.out:
                with args.out.open("a") as file:
                    print(line, file=file)
    rates = rates_of(device_kind())
    print(f"\n{device_kind()}: thousands of text tokens a second (share of the peak rate, memory)")
    print(table(found, rates and rates.bfloat16_tflops))
    return found


if __name__ == "__main__":
    main()
