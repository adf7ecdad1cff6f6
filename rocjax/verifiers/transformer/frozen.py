"""A head on a frozen backbone, whose features are computed once and kept on disk."""

import hashlib
import io
import itertools
import logging
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xxhash
from jax.sharding import Mesh
from numpy.typing import NDArray

from rocjax.pools.pool import Pool
from rocjax.support.devices.mesh import Devices, arrange
from rocjax.support.files import add_to_cache, cache_home
from rocjax.support.urls import as_url
from rocjax.verifiers.base import Stage, Verifier
from rocjax.verifiers.execution.network import Network, last
from rocjax.verifiers.transformer import readout_kinds
from rocjax.verifiers.transformer.model import Backbone, merged_weights
from rocjax.verifiers.transformer.pretrained.weights import LM_HEAD, Weights
from rocjax.verifiers.transformer.readout import Readout
from rocjax.verifiers.transformer.scoring import readout_stages
from rocjax.verifiers.transformer.text.reader import Tokens
from rocjax.verifiers.transformer.verifier import Blueprint, Transformer

log = logging.getLogger(__name__)

_CACHE_VERSION = 1
_POOLS_AT_ONCE = 32  # Alone, a small pool would leave most of its micro-batch empty.


class _FrozenBackbone(Verifier):
    """Gives what a head would read, or without a `readout` each layer's output."""

    def __init__(self, backbone: Backbone, readout: Readout | None) -> None:
        self.backbone, self.readout = backbone, readout

    def split_stages(self, mesh: Mesh, auxiliary: bool) -> list[Stage]:
        if self.readout is None:
            return self.backbone.token_stages(mesh)
        return readout_stages(self.backbone, self.readout, None, mesh, auxiliary)


def _backbone_devices() -> Devices:
    """This process's devices, or only the one that `jax.default_device` has chosen."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return Devices(arrange([chosen], 1)) if isinstance(chosen, jax.Device) else Devices.local()


class FeatureStore:
    """Runs a backbone, or reads what it gave for the same tokens before.

    It is no Flax module, so the backbone stays on local devices and out of the training step.
    """

    dtype: type[np.floating[Any]] = np.float32
    reads_layers = False
    uses_disk = True
    """A server turns this off, because its requests would fill the disk."""

    def __init__(self, blueprint: Blueprint, weights: Weights, variant: str = "") -> None:
        architecture, options = blueprint.reader.architecture, blueprint.options
        readout = blueprint.readout
        self.blueprint = blueprint
        self.width = architecture.width + bool(readout.terms.term) + 2 * readout.log_probabilities
        backbone = Backbone(architecture, weights, options, seed=0)
        model = _FrozenBackbone(backbone, None if self.reads_layers else readout)
        self.network = Network.of(model, 0, _backbone_devices())
        # The weights themselves name the cache, since a folder or a Hub branch can change.
        digest = hashlib.sha256(repr((_CACHE_VERSION, architecture, options.dtype)).encode())
        digest.update(variant.encode())
        if readout.kind not in ("head", "likelihood", "hybrid"):  # whose features never change
            digest.update(readout.kind.encode() + Path(readout_kinds.__file__).read_bytes())
        if readout.log_probabilities:
            digest.update(f"log-probabilities {readout.softcap}".encode())
        for name in [*architecture.backbone_shapes(), *weights.keys() & {LM_HEAD}]:
            digest.update(np.asarray(weights[name]).data)
        self.digest = digest.hexdigest()
        self._warned = False

    def __eq__(self, other: object) -> bool:
        return isinstance(other, FeatureStore) and self._content == other._content

    def __hash__(self) -> int:
        return hash(self._content)

    @property
    def _content(self) -> tuple[str, Blueprint]:
        return self.digest, self.blueprint

    @property
    def folder(self) -> Path:
        """Where this backbone's features are kept."""
        given = self.blueprint.options.cache_dir
        # Training refuses a URL, but an earlier release stored runs with one.
        cache = Path(given if given and not as_url(given) else cache_home()).expanduser()
        return cache / "features" / self.digest[:32]

    def read(self, pools: Sequence[Pool]) -> list[list[Tokens]]:
        return self.blueprint.read(pools)

    def identify(self, item: Tokens) -> list[int]:
        """What decides a text's features, beside its tokens."""
        marked = self.reads_layers or self.blueprint.readout.marks_responses
        return [len(item.ids), item.second, *([item.start, item.stop] if marked else [])]

    def run(self, rows: Any) -> NDArray[Any]:
        """Return the features of a micro-batch, as `[rows, slots, width]`."""
        return np.asarray(last(self.network.call_outputs({}, rows)))

    def __call__(self, texts: Sequence[Sequence[Tokens]]) -> list[NDArray[Any]]:
        """Return `[texts, width]` for each pool."""
        found = {
            at: of_pool
            for at, items in enumerate(texts)
            if (of_pool := self._load(items)) is not None
        }
        if missing := {at: items for at, items in enumerate(texts) if at not in found}:
            ends = list(itertools.accumulate(map(len, missing.values())))
            features = np.empty((ends[-1], self.width), self.dtype)
            devices = self.network.devices.mesh.size
            for rows, index in self.blueprint.batches([*missing.values()], devices):
                features[index[index >= 0]] = self.run(rows)[: len(index)][index >= 0]
            for at, of_pool in zip(missing, np.split(features, ends[:-1]), strict=True):
                found[at] = of_pool
                self._save(texts[at], of_pool)
        return [found[at] for at in range(len(texts))]

    def _path(self, items: Sequence[Tokens]) -> Path:
        digest = hashlib.sha256()
        for item in items:
            digest.update(np.array(self.identify(item), np.int32).tobytes())
            digest.update(item.ids.tobytes())
        return self.folder / f"{digest.hexdigest()[:32]}.npy"

    def _load(self, items: Sequence[Tokens]) -> NDArray[Any] | None:
        if not self.uses_disk:
            return None
        path = self._path(items)
        with suppress(OSError):
            data = path.read_bytes()
            if data[-16:] == _checksum(path, data[:-16]):
                return np.load(io.BytesIO(data))
            path.unlink()
        return None

    def _save(self, items: Sequence[Tokens], features: NDArray[Any]) -> None:
        if not self.uses_disk:
            return
        path, file = self._path(items), io.BytesIO()
        np.save(file, features)
        try:
            add_to_cache(path, file.getvalue() + _checksum(path, file.getvalue()))
        except OSError as error:
            if not self._warned:
                log.warning("Features are not cached: %s. Set cache_dir to another folder.", error)
            self._warned = True


def _checksum(path: Path, data: bytes) -> bytes:
    """What ends a file of features. It shows damage, and a file that belongs under another name."""
    return xxhash.xxh3_128_digest(f"{path.parent.name}/{path.name}".encode() + data)


class OnFeatures(Verifier):
    """A verifier whose items are a store's features, then the flags `dropped` and `cut`.

    `cut` is 2 where the prompt was cut too.
    """

    text_only = True
    store: FeatureStore

    def encode(self, pool: Pool) -> NDArray[Any]:
        return next(self.encode_pools([pool]))

    def encode_pools(self, pools: Sequence[Pool]) -> Iterator[NDArray[Any]]:
        for start in range(0, len(pools), _POOLS_AT_ONCE):
            texts = self.store.read(pools[start : start + _POOLS_AT_ONCE])
            for items, features in zip(texts, self.store(texts), strict=True):
                flags = [(item.dropped, item.cut + item.prompt_cut) for item in items]
                yield np.column_stack([features, np.array(flags, features.dtype).reshape(-1, 2)])

    @staticmethod
    def features(inputs: jax.Array) -> jax.Array:
        return inputs[:, :-2]

    def truncated(self, encoded: NDArray[Any]) -> int:
        return int(np.count_nonzero(encoded[:, -1]))

    def shortened_by_template(self, encoded: NDArray[Any]) -> int:
        return int(np.count_nonzero(encoded[:, -2]))

    def prompt_warnings(self, pool: Pool, encoded: NDArray[Any]) -> list[str]:
        cut = bool((encoded[:, -1] > 1).any())
        return self.store.blueprint.reader.prompt_warnings(pool, prompt_cut=cut)

    def encoding_key(self) -> Hashable:
        return "features", self.store.blueprint.reader.digest, self.store.digest


class FrozenTransformer(OnFeatures, Transformer):
    """Trains only the model's own head."""

    def __init__(self, store: FeatureStore, weights: Weights) -> None:
        super().__init__(store.blueprint, weights)
        self.store = store

    def __call__(self, inputs: jax.Array, key: jax.Array | None = None) -> jax.Array:
        return self.head(self.features(inputs), auxiliary=False)

    def merged_weights(self) -> Weights:
        frozen: Any = self.store.network.model({})
        return merged_weights(frozen.backbone) | merged_weights(self.head)
