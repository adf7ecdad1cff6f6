"""Fine-tuning speed beside TRL's RewardTrainer, and peak memory against the size of a pool.

    python eval/bench_finetune.py POOL minilm|distilgpt2|smollm2|memory|profile|readouts

Each side runs in its own process, in `--dtype` on all cores, with one AdamW update for each round
of pools. Both keep float32 weights, and in bfloat16 TRL uses autocast. The sides take turns.
Tokenising and compiling are not timed. TRL gets the same tokens and its best case: no recomputed
activations, fused AdamW, its fastest batch size, and pairs matched and batched by length, whatever
their labels.
"""

import argparse
import dataclasses
import math
import statistics
import tempfile
import time

from timing import compile_clock, hardware, isolated, matmul_gflops, stepwise

import rocjax

MODELS = {
    "minilm": "cross-encoder/ms-marco-MiniLM-L6-v2",
    "distilgpt2": "distilbert/distilgpt2",
    "smollm2": "HuggingFaceTB/SmolLM2-135M-Instruct",
}
# Pools in a round, one in how many pairs TRL runs, and the most pairs in its batch.
SIZES = {"minilm": (4, 1, 16), "distilgpt2": (3, 4, 16), "smollm2": (2, 4, 8)}
TRL_PAIRS = [1, 2, 4, 8, 16]
WAYS = {"exact": {}, "sampled quarter": {"backward_share": 0.25}}
MEMORY_WAYS = {
    "the default": {},
    "--activation-gb 0": {"activation_gb": 0},
    "--remat": {"remat": True},
}


def prepare(pools, settings):
    from rocjax.training.loop import Trainer
    from rocjax.training.loss import Loss
    from rocjax.training.recipe import resolve
    from rocjax.verifiers.build import build

    config = resolve(rocjax.Config(objective="bon:32", warm_start=0.0, **settings), pools)
    model = build(config, pools, heads=1, seed=0)
    return Trainer.prepare(model, config, Loss.of(config), pools, val=[])


def workload(pools, settings):
    """Return the tokens of each round's pools, and the number of weights in the model's layers."""
    batches = prepare(pools, settings).batches
    rounds = [
        [[item.ids.tolist() for item in pool] for pool in batches[number].items]
        for number in range(settings["steps"])
    ]
    architecture = batches.model.blueprint.reader.architecture
    return rounds, architecture.layers * architecture.layer_size


def time_rocjax(pools, settings):
    """Run the trainer's own step. Yield each round's seconds, and the compile time so far."""
    import jax

    from rocjax.support.devices.hosts import prepare_backends

    prepare_backends()  # as the commands do
    trainer = prepare(pools, settings)
    state, compiling = trainer.start(), compile_clock()
    for number in range(trainer.config.steps):
        start = time.perf_counter() - compiling()
        state = trainer.step(state, trainer.batches[number])[0]
        jax.block_until_ready(state.weights)
        yield time.perf_counter() - compiling() - start, compiling()


def trl_timer(model, dtype):
    """Return a function that trains on some pairs, and gives the seconds for each token."""
    import datasets
    import torch
    import transformers
    import trl

    datasets.disable_progress_bars()
    transformers.logging.set_verbosity_error()
    tokenizer = transformers.AutoTokenizer.from_pretrained(model)
    tokenizer.add_special_tokens({"eos_token": tokenizer.eos_token or tokenizer.sep_token})
    network = transformers.AutoModelForSequenceClassification.from_pretrained(
        model, num_labels=1, dtype=torch.float32
    )
    optimizer = torch.optim.AdamW(network.parameters(), 2e-5, fused=True)
    marks = []

    class Clock(transformers.TrainerCallback):
        def on_step_begin(self, *args, **kwargs):
            marks.append(time.perf_counter())

        on_step_end = on_step_begin

    def seconds_a_token(pairs, size):
        rows = [{"chosen_ids": chosen, "rejected_ids": rejected} for chosen, rejected in pairs]
        with tempfile.TemporaryDirectory() as folder:
            settings = trl.RewardConfig(
                folder,
                max_steps=1,
                per_device_train_batch_size=size,
                gradient_accumulation_steps=math.ceil(len(pairs) / size),
                train_sampling_strategy="sequential",
                activation_checkpointing=False,
                bf16=dtype == "bfloat16",
                use_cpu=True,
                save_strategy="no",
                report_to="none",
                disable_tqdm=True,
            )
            trainer = trl.RewardTrainer(
                network,
                settings,
                train_dataset=datasets.Dataset.from_list(rows),
                processing_class=tokenizer,
                callbacks=[Clock()],
                optimizers=(optimizer, None),
            )
            trainer.remove_callback(transformers.PrinterCallback)
            trainer.train()
        return (marks[-1] - marks[-2]) / count_tokens(pairs)

    return seconds_a_token


def best_trl_pairs(model, dtype, pools, sizes):
    """Choose the pairs in a batch by their speed on the same few pairs."""
    seconds_a_token, pairs = trl_timer(model, dtype), matched_pairs(pools)
    few = pairs[(len(pairs) - max(sizes)) // 2 :][: max(sizes)]
    tries = [[1 / seconds_a_token(few, size) for size in sizes] for _ in range(2)]
    rates = dict(zip(sizes, map(max, zip(*tries, strict=True)), strict=True))
    listed = ", ".join(f"{rate:.0f} with {size}" for size, rate in rates.items())
    print(f"TRL's tokens a second, by pairs in a batch: {listed}", flush=True)
    return max(rates, key=rates.get)


def time_trl(model, dtype, rounds, size, every):
    """Yield each round's seconds, scaled up from every `every`-th pair in order of length."""
    seconds_a_token = trl_timer(model, dtype)
    for pools in rounds:
        yield count_tokens(pools) * seconds_a_token(matched_pairs(pools)[::every], size), 0


def matched_pairs(pools):
    texts = [sorted(pool, key=len) for pool in pools]
    pairs = [pair for pool in texts for pair in zip(pool[::2], pool[1::2], strict=False)]
    return sorted(pairs, key=lambda pair: len(pair[1]))


def count_tokens(groups):
    return sum(len(text) for group in groups for text in group)


def in_turns(sides):
    """Return each side's seconds for each round, its compile time and its peak memory."""
    steps = zip(*zip(*sides, strict=True), strict=True)
    return [([took for (took, _), _ in own], own[-1][0][1], own[-1][1]) for own in steps]


def compare(pools, args):
    model, peak_rate = MODELS[args.what], isolated(matmul_gflops)[0]
    batch_size, every, most_pairs = SIZES[args.what]
    settings = {"model": model, "steps": args.rounds, "batch_size": args.batch_size or batch_size}
    settings["dtype"] = args.dtype
    (rounds, size), _ = isolated(workload, pools, settings)
    ways = {"exact": {}} if args.exact_only else WAYS
    sides = {name: stepwise(time_rocjax, pools, settings | way) for name, way in ways.items()}
    # The search has a process of its own, so that it does not count towards TRL's memory.
    sizes = [n for n in TRL_PAIRS if n <= most_pairs]
    pairs = args.trl_pairs or isolated(best_trl_pairs, model, args.dtype, rounds[0], sizes)[0]
    every = args.trl_every or every
    sides["TRL RewardTrainer"] = stepwise(time_trl, model, args.dtype, rounds, pairs, every)
    results = in_turns(sides.values())
    peak_rate = max(peak_rate, isolated(matmul_gflops)[0])

    tokens = list(map(count_tokens, rounds))
    responses = sum(len(pool) for own in rounds for pool in own)
    length = sum(tokens) / responses
    print(f"{model} in {args.dtype} on {hardware()}, at {peak_rate:.0f} GFLOP/s in float32")
    print(f"{responses} responses of {length:.0f} tokens, in {args.rounds} rounds")
    print("| | Responses/s | Tokens/s | Share of matmul | Ratio (range) | Compile s | Peak MB |")
    print("|---|---|---|---|---|---|---|")
    for name, (times, compiled, peak) in zip(sides, results, strict=True):
        rate = statistics.median(n / took for n, took in zip(tokens, times, strict=True))
        ratios = [peer / own for own, peer in zip(times, results[-1][0], strict=True)]
        # The usual count: 6 operations for each weight of the layers and each token of the texts.
        share = 6 * size * rate / (peak_rate * 1e9)
        print(
            f"| {name} | {rate / length:.1f} | {rate:.0f} | {share:.0%} "
            f"| {statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f}) "
            f"| {compiled:.0f} | {peak:.0f} |"
        )


def without_attention(pools, settings):
    """The same step, with attention replaced by a sum that still needs all three projections."""
    from rocjax.verifiers.transformer import layers

    def add(query, key, value, mask, **settings):
        return query + (key + value).mean((1, 2), keepdims=True)

    layers.attend = add
    return time_rocjax(pools, settings)


def profile(pools, rounds):
    """What attention costs, and what a second forward pass would add."""
    print("| Model | Seconds a step | Attention | Added by a second forward pass |")
    print("|---|---|---|---|")
    for name, model in MODELS.items():
        once = {"model": model, "steps": rounds, "batch_size": 2}
        twice = once | {"activation_gb": 0}
        runs = ((time_rocjax, once), (without_attention, once), (time_rocjax, twice))
        results = in_turns([stepwise(run, pools, own) for run, own in runs])
        # The first round also traces.
        whole, dense, again = (statistics.mean(times[1:]) for times, _, _ in results)
        print(f"| {name} | {whole:.1f} | {1 - dense / whole:.0%} | {again / whole - 1:.0%} |")


def readouts(pools, args):
    """Time SmolLM2's step with each readout on the same batches, in turns."""
    settings = {"model": MODELS["smollm2"], "steps": args.rounds + 1, "micro_batch_tokens": 1024}
    settings["batch_size"] = args.batch_size or 2
    names = ("head", "likelihood")
    results = in_turns([stepwise(time_rocjax, pools, settings | {"readout": r}) for r in names])
    print(f"On {hardware()}\n| Readout | Seconds a step | Ratio to head (range) |\n|---|---|---|")
    for name, (times, _, _) in zip(names, results, strict=True):
        # The first round also traces.
        ratios = [own / head for own, head in zip(times, results[0][0], strict=True)][1:]
        print(
            f"| {name} | {statistics.median(times[1:]):.1f} "
            f"| {statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f}) |"
        )


def memory(pools):
    """Train MiniLM on one pool, which borrows the responses of several queries for its size."""
    responses, sizes = [response for pool in pools for response in pool.responses], (16, 256)
    print(f"| Peak MB | {' | '.join(f'K = {size}' for size in sizes)} |\n|---|---|---|---|")
    for name, way in MEMORY_WAYS.items():
        peaks = []
        for size in sizes:
            labels = [i % 2 for i in range(size)]
            pool = dataclasses.replace(
                pools[0], responses=responses[:size], labels=labels, answers=None, scores={}
            )
            settings = {"model": MODELS["minilm"], "steps": 1, "batch_size": 1} | way
            peaks.append(list(stepwise(time_rocjax, [pool], settings))[-1][1])
        print(f"| {name} | {' | '.join(f'{peak:.0f}' for peak in peaks)} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("pool", help="labelled pools of text")
    parser.add_argument("what", choices=[*MODELS, "memory", "profile", "readouts"])
    parser.add_argument("--dtype", choices=["float32", "bfloat16"], default="float32")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--batch-size", type=int, help="pools in each round")
    parser.add_argument("--trl-pairs", type=int, help="pairs in TRL's batch (default: the best)")
    parser.add_argument("--trl-every", type=int, help="time TRL on every n-th pair")
    parser.add_argument("--exact-only", action="store_true", help="leave out the sampled pass")
    args = parser.parse_args()
    pools = rocjax.load_pools(args.pool)[:64]
    if args.what == "memory":
        memory(pools)
    elif args.what == "profile":
        profile(pools, args.rounds)
    elif args.what == "readouts":
        readouts(pools, args)
    else:
        compare(pools, args)


if __name__ == "__main__":
    main()
