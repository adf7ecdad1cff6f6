"""From a model's name to a verifier, new or stored."""

from collections.abc import Sequence
from pathlib import Path

from rocjax.pools.pool import Pool
from rocjax.support.files import read_json
from rocjax.verifiers.base import Verifier
from rocjax.verifiers.dense import DenseVerifier
from rocjax.verifiers.ngram.model import NgramVerifier
from rocjax.verifiers.options import VerifierOptions, kind_of
from rocjax.verifiers.transformer.pretrained.architecture import Architecture


def build(
    options: VerifierOptions,
    pools: Sequence[Pool],
    *,
    heads: int,
    seed: int,
    shapes_only: bool = False,
) -> Verifier:
    """Start the verifier that resolved options name, for these training pools."""
    hidden, columns = options.hidden or 0, options.columns or ()
    if kind_of(options).dense:
        return DenseVerifier.for_pools(pools, columns, hidden=hidden, heads=heads, seed=seed)
    if not kind_of(options).transformer:
        return NgramVerifier(options.buckets, hidden=hidden, heads=heads, seed=seed)
    from rocjax.verifiers.transformer import build as transformer  # slow to import

    model = str(options.model)
    return transformer.build(
        model,
        options,
        heads=heads,
        seed=seed,
        pools=pools,
        hidden=hidden,
        columns=columns,
        shapes_only=shapes_only,
    )


def identify_weights(options: VerifierOptions) -> tuple[str, ...]:
    """Identify the files behind a pretrained model's name: a Hub commit, or sizes and times."""
    if not kind_of(options).pretrained:
        return ()
    from rocjax.verifiers.transformer.pretrained.model_folder import find_model

    return find_model(str(options.model), options.revision).stamps


def stored_architecture(folder: Path) -> Architecture:
    """The sizes of the transformer whose `save` wrote this folder, which may be in a bucket."""
    from rocjax.verifiers.transformer.pretrained.model_config import read_architecture
    from rocjax.verifiers.transformer.pretrained.source import CONFIG_FILE, complete_config

    config, origin = read_json(folder / CONFIG_FILE), str(folder)
    return read_architecture(complete_config(config, origin), origin)


def restore(
    options: VerifierOptions, folder: Path, *, heads: int, narrow: bool = False
) -> Verifier:
    """Rebuild a verifier from what its `save` wrote. Its trained weights are loaded afterwards."""
    hidden = options.hidden or 0
    if kind_of(options).dense:
        return DenseVerifier.restore(folder, hidden=hidden, heads=heads)
    if not kind_of(options).transformer:
        return NgramVerifier(options.buckets, hidden=hidden, heads=heads)
    from rocjax.verifiers.transformer import build as transformer

    return transformer.restore(folder, options, heads=heads, hidden=hidden, narrow=narrow)
