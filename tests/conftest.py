import gc
import importlib.util
import inspect
import os
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import settings

import rocjax
from rocjax.cli.main import main
from rocjax.pools import arithmetic_pools, two_cue_pools

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# Each mark's tests compile for hardware that is absent: the module that they need, and its name.
COMPILERS = {
    "needs_libtpu": ("libtpu", "libtpu"),
    "needs_cuda_tools": ("jax_cuda13_plugin", "JAX's CUDA plugin"),
}


def pytest_configure(config):
    """Give all test processes one scratch cache of compiled programs, away from the user's."""
    for mark, (_, name) in COMPILERS.items():
        config.addinivalue_line("markers", f"{mark}: skip unless {name} is installed")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory(prefix="rocjax-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    # No test, and no script that a test starts, may download a data set from its real host.
    os.environ["ROCJAX_DATA_URL"] = (Path(__file__).parent / "no-downloads").as_uri()
    # The `compile` extra installs the accelerators' backends, which no test may start.
    os.environ.update(JAX_PLATFORMS="cpu", TPU_SKIP_MDS_QUERY="1")
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.1"
    # Compiling takes most of the tests' time. Those that check accuracy use `optimised`.
    os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    # Tracing and plotting make many objects, and a full collection walks all that was imported.
    gc.set_threshold(100_000)


def pytest_collection_modifyitems(items):
    for mark, (module, name) in COMPILERS.items():
        if importlib.util.find_spec(module) is None:
            skip = pytest.mark.skip(reason=f"{name} is not installed; the `compile` extra has it")
            for item in items:
                if item.get_closest_marker(mark):
                    item.add_marker(skip)


@pytest.fixture(scope="module", autouse=True)
def few_mappings():
    """Each compiled kernel is mapped apart, and XLA crashes at Linux's limit of 65,530 mappings."""
    maps = Path("/proc/self/maps")
    if "jax" in sys.modules and maps.exists() and maps.read_bytes().count(b"\n") > 20_000:
        sys.modules["jax"].clear_caches()
        gc.collect()


@pytest.fixture(scope="module")
def optimised():
    """Compile this module's programs as a user's are compiled."""
    import jax  # only after `pytest_configure`, as it reads the environment

    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    jax.clear_caches()
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture(scope="session")
def shared():
    """The folder of real pools and other tools' files, which lies beside the checkout."""
    folder = Path(__file__).parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("the real pools (../shared/data) are not on this machine")
    return folder


@pytest.fixture
def cli(capsys):
    """Run the command line in this process, and return its status and all that it printed."""

    def run(*args):
        try:
            status = main([str(arg) for arg in args])
        except SystemExit as stop:
            status = stop.code
        return status, "".join(capsys.readouterr())

    return run


@pytest.fixture(scope="session")
def cues():
    return two_cue_pools(60, 16)


@pytest.fixture(scope="session")
def sums():
    return arithmetic_pools(40, 8)


@pytest.fixture(scope="session")
def cue_file(cues, tmp_path_factory):
    path = tmp_path_factory.mktemp("pools") / "cues.jsonl"
    rocjax.save_pools(cues, path)
    return path


@pytest.fixture
def encoded(monkeypatch):
    """The id of each pool that `ngram` encodes, once for each time."""
    from rocjax.verifiers.ngram.model import NgramVerifier  # jax must load after configuration

    ids, encode = [], NgramVerifier.encode_pools

    def noted(model, pools):
        ids.extend(pool.id for pool in pools)
        return encode(model, pools)

    monkeypatch.setattr(NgramVerifier, "encode_pools", noted)
    return ids


@pytest.fixture(scope="session")
def public_names():
    """All that the packages' `__all__` name, apart from modules, by its full name."""
    packages = ["evaluation", "objectives", "pools", "pools.public", "sampling", "theory"]
    packages += ["verifiers", "integrations.torch", "integrations.trl"]
    modules = [rocjax, *(importlib.import_module(f"rocjax.{name}") for name in packages)]
    found = {f"{m.__name__}.{name}": getattr(m, name) for m in modules for name in m.__all__}
    return {name: value for name, value in found.items() if not inspect.ismodule(value)}


@pytest.fixture
def cache(tmp_path, monkeypatch):
    """The folder of mapped tables, which does not exist yet."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path / "cache/rocjax/arrow"


@pytest.fixture
def small_shards(cache, monkeypatch):
    """Treat any pools as large, so that their text and encodings are mapped."""
    monkeypatch.setattr("rocjax.pools.text_store.SHARD_TEXT", 2000)
