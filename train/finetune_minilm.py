"""Fine-tune MiniLM for Best-of-8 on a part of the GSM8K pools, then evaluate and export it.

    python train/finetune_minilm.py data --out runs/minilm

The first argument is the folder of `rocjax data gsm8k`, whose files are downloaded if they are
missing. To suit a CPU, validation and test use the first queries of their files, each with a random
draw of its responses.
"""

import argparse
import logging
import time
from pathlib import Path

import numpy as np

import rocjax
from rocjax.evaluation import mean_interval, paired_interval
from rocjax.pools.public import data_file
from rocjax.support.urls import local_argument

CONFIG = Path(__file__).parents[1] / "configs" / "minilm.toml"
QUERIES = {"train": 1000, "val": 100, "test": 500}
RESPONSES = 12


def load(folder, split):
    pools = rocjax.load_pools(data_file(folder, f"gsm8k-{split}"))[: QUERIES[split]]
    rng = np.random.default_rng(0)
    if split == "train":
        return pools
    return [pool.take(rng.permutation(len(pool))[:RESPONSES]) for pool in pools]


def pytorch_scores(folder, pools):
    import torch
    from transformers import AutoModelForSequenceClassification, AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(folder)
    model = AutoModelForSequenceClassification.from_pretrained(folder)
    settings = {"padding": True, "truncation": True, "return_tensors": "pt"}
    for pool in pools:
        batch = tokenizer([pool.prompt_text] * len(pool), list(pool.responses), **settings)
        with torch.inference_mode():
            yield model(**batch).logits[:, 0].numpy()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("data", type=local_argument)
    parser.add_argument("--out", type=local_argument, default=Path("runs/minilm"))
    args = parser.parse_args()
    logging.basicConfig(format="%(message)s")
    start = time.perf_counter()
    train, val, test = (load(args.data, split) for split in QUERIES)

    config = rocjax.Config.load(CONFIG, val_queries=len(val))
    verifier = rocjax.train(train, args.out / "run", config, val=val, resume=True)
    print(f"Validation chose step {verifier.summary['step']}: {verifier.summary['validation']}")

    test = verifier.add_scores(test, "minilm")
    rocjax.save_pools(test, args.out / "test.jsonl.gz", overwrite=True)
    print("| N | Test accuracy (95% interval) | Gain over N = 1 (paired) |\n|---|---|---|")

    def accuracies(n):
        return [rocjax.bon_accuracy(p.scores["minilm"], p.labels, n, replace=False) for p in test]

    for n in (1, 2, 4, 8):
        own, gain = mean_interval(accuracies(n)), paired_interval(accuracies(n), accuracies(1))
        print(
            "| {} | {:.3f} ({:.3f} to {:.3f}) | {:+.3f} ({:+.3f} to {:+.3f}) |".format(
                n, *own, *gain
            )
        )

    rocjax.export(args.out / "run", args.out / "export", overwrite=True)
    again = np.concatenate(list(pytorch_scores(args.out / "export", test[:20])))
    gap = np.abs(again - np.concatenate([pool.scores["minilm"] for pool in test[:20]])).max()
    print(f"PyTorch scores {len(again)} responses with the export to within {gap:.1e}.")
    print(f"{time.perf_counter() - start:.0f} s in all, {time.process_time():.0f} s of CPU time")


if __name__ == "__main__":
    main()
