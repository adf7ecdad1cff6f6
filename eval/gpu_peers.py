"""The peers of `bench_gpu.py`, at their best: they get tokens in order of length, with few pads.

Their loss pairs neighbouring texts, so unlike a budget objective it never waits for a whole pool.
"""

import gc
import math
import tempfile
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from gpu_workloads import POOLS, Case, Timing, Work

TASKS = {"torch": ("train", "lora", "likelihood", "score"), "trl": ("train", "lora")}
SIZES = (8192, 16_384, 32_768)  # the tokens of a micro-batch that each peer tries
_TIMED_TOKENS = 130_000  # A peer is timed on whole steps, until it has read this many.

Ids = list[list[int]]


def measure(side: str, work: Work, cases: Sequence[Case]) -> Iterator[Any]:
    """Yield once when all is compiled and the GPU is free again, and then the timings."""
    import torch

    device = "cuda" if torch.cuda.is_available() else "cpu"
    network = _network(work, cases[0])
    if side == "torch":
        run = _torch_loop(network, cases[0].task, compiled=not work.toy)
    else:
        run = _trl_loop(network, work, cases[0])
    steps = {case: _sorted_steps(work, case) for case in cases}
    # Two layers compile all that the model needs, and leave memory for the other peers.
    backbone = (network.get_base_model() if cases[0].task == "lora" else network).model
    layers, backbone.layers = backbone.layers, backbone.layers[:2]
    network.to(device)
    run([steps[cases[0]][0][-64:]], SIZES[0])
    backbone.layers = layers
    network.zero_grad()
    network.to("cpu")
    _free_memory()
    yield "ready"

    network.to(device)
    found = {}
    for case, timed in steps.items():
        timings, tokens = list[Timing](), sum(len(ids) for step in timed for ids in step)
        for size in (256,) if work.toy else SIZES:
            try:
                rate = tokens / run(timed, size)
            except torch.OutOfMemoryError:
                break
            peak = torch.cuda.max_memory_allocated() / 1e9 if device == "cuda" else None
            timings.append(Timing(rate, rate, f"{size} tokens", peak))
            _free_memory()
        network.zero_grad()
        _free_memory()
        found[case] = max(timings, key=lambda timing: timing.rate)
    yield found


def _free_memory() -> None:
    import torch

    gc.collect()
    if torch.cuda.is_available():
        torch.cuda.empty_cache()
        torch.cuda.reset_peak_memory_stats()


def _clock() -> float:
    import torch

    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter()


def _network(work: Work, case: Case) -> Any:
    import torch
    import transformers

    transformers.logging.disable_progress_bar()
    torch.backends.cuda.enable_cudnn_sdp(False)  # It would build a plan for each new shape.
    kind = "CausalLM" if case.task == "likelihood" else "SequenceClassification"
    dtype = torch.bfloat16 if case.task in ("score", "lora") else torch.float32
    network = getattr(transformers, f"AutoModelFor{kind}").from_pretrained(
        work.model(case), dtype=dtype
    )
    if case.task == "lora":
        import peft

        lora = peft.LoraConfig(
            r=16, lora_alpha=32, target_modules="all-linear", task_type="SEQ_CLS"
        )
        return peft.get_peft_model(network, lora)
    return network


def _sorted_steps(work: Work, case: Case) -> list[Ids]:
    if not case.trains:
        return [sorted(work.tokens(work.pools(case, work.scored // 2)), key=len)]
    pools, steps = work.pools(case, work.steps * POOLS), list[Ids]()
    while pools and sum(len(ids) for step in steps for ids in step) < _TIMED_TOKENS:
        steps.append(sorted(work.tokens(pools[:POOLS]), key=len))
        pools = pools[POOLS:]
    return steps


def _torch_loop(network: Any, task: str, *, compiled: bool) -> Callable[[list[Ids], int], float]:
    """Each layer is compiled, and FlashAttention needs no mask, as the pads come last."""
    import torch
    from torch.nn import functional

    model = network.get_base_model() if task == "lora" else network

    def next_token_loss(hidden: Any, ids: Any) -> Any:
        return functional.cross_entropy(model.lm_head(hidden).float(), ids)

    if compiled:
        next_token_loss = torch.compile(next_token_loss, dynamic=True)
        for layer in model.model.layers:
            layer.compile(dynamic=True)

    def micro_batches(step: Ids, size: int) -> Iterator[tuple[Any, Any]]:
        while step:
            count = max(2, size // len(step[-1]) // 2 * 2)
            step, texts = step[:-count], step[-count:]
            width = 8 * math.ceil(len(texts[-1]) / 8)
            padded = [ids + [1] * (width - len(ids)) for ids in texts]
            ends = [len(ids) - 1 for ids in texts]
            yield torch.tensor(padded, device=model.device), torch.tensor(ends, device=model.device)

    def forward(ids: Any, ends: Any) -> Any:
        hidden = model.model(input_ids=ids, use_cache=False).last_hidden_state
        if task == "likelihood":
            return next_token_loss(hidden[:, :-1].flatten(0, 1), ids[:, 1:].flatten())
        scores = model.score(hidden[torch.arange(len(ids), device=ids.device), ends]).float()
        return -functional.logsigmoid(scores[::2] - scores[1::2]).sum()

    def run(steps: list[Ids], size: int) -> float:
        trained = [weight for weight in network.parameters() if weight.requires_grad]
        optimizer = torch.optim.AdamW(trained, 2e-5, fused=True)
        ready = [list(micro_batches(step, size)) for step in steps]
        for lap in ([ready[0][:2]], ready):  # The first allocates the memory.
            started = _clock()
            for step in lap:
                for micro_batch in step:
                    if task == "score":
                        with torch.no_grad():
                            forward(*micro_batch)
                        continue
                    with torch.autocast(model.device.type, torch.bfloat16):
                        loss = forward(*micro_batch)
                    loss.backward()
                if task != "score":
                    torch.nn.utils.clip_grad_norm_(trained, 1)
                    optimizer.step()
                    optimizer.zero_grad()
        return _clock() - started

    return run


def _trl_loop(network: Any, work: Work, case: Case) -> Callable[[list[Ids], int], float]:
    import datasets
    import torch
    import transformers
    import trl

    datasets.disable_progress_bars()
    tokenizer = transformers.AutoTokenizer.from_pretrained(work.model(case))

    def run(steps: list[Ids], size: int) -> float:
        marks, pairs = [], len(steps[0]) // 2

        class Clock(transformers.TrainerCallback):
            def on_step_end(self, *_: Any, **__: Any) -> None:
                marks.append(_clock())

        typical = 2 * sum(map(len, steps[0])) / len(steps[0])
        at_once = min(pairs, 2 ** max(0, round(math.log2(size / typical))))
        # An extra step goes first and allocates the memory.
        sides = ((step[::2], step[1::2]) for step in [steps[0], *steps])
        rows = [
            {"chosen_ids": chosen, "rejected_ids": rejected}
            for both in sides
            for chosen, rejected in zip(*both, strict=True)
        ]
        with tempfile.TemporaryDirectory() as folder:
            settings = trl.RewardConfig(
                folder,
                max_steps=1 + len(steps),
                per_device_train_batch_size=at_once,
                gradient_accumulation_steps=pairs // at_once,
                train_sampling_strategy="sequential",
                activation_checkpointing=False,
                bf16=True,
                use_cpu=not torch.cuda.is_available(),
                use_liger_kernel=torch.cuda.is_available(),
                liger_kernel_config={"fused_linear_cross_entropy": False},
                max_length=4096,
                optim="adamw_torch_fused",
                save_strategy="no",
                report_to="none",
                disable_tqdm=True,
            )
            data = datasets.Dataset.from_list(rows)
            trainer = trl.RewardTrainer(
                network, settings, train_dataset=data, processing_class=tokenizer
            )
            trainer.add_callback(Clock())
            trainer.remove_callback(transformers.PrinterCallback)
            trainer.train()
        return marks[-1] - marks[0]

    return run
