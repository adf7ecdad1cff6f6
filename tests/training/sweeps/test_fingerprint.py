import os
import subprocess
import sys
import threading

import pytest

from rocjax.training.sweeps.fingerprint import fingerprint

HEADER = """
import dataclasses, enum, functools, re, typing
import jax, jax.numpy as jnp, numpy as np, rocjax
from flax import nnx
from jax.nn import sigmoid
from yaml import safe_load
"""
# Each defines `f`, whose value at 1.0 depends on what stands for VALUE.
PROGRAMS = {
    "literal": "def f(x): return x * VALUE",
    "default": "def f(x, n=VALUE): return x * n",
    "keyword": "def f(x, *, n=VALUE): return x * n",
    "constant": "N = VALUE\ndef f(x): return sigmoid(x * N) * safe_load('1')",
    "array": "W = np.ones(5000)\nW[2500] = VALUE\ndef f(x): return x * W.sum()",
    "jax array": "W = jnp.full(3, VALUE)\ndef f(x): return x * W.sum()",
    "key": "KEY = jax.random.key(VALUE)\ndef f(x): return jax.random.normal(KEY)",
    "containers": "C = {'n': [{'a', 'b', 'c' * VALUE}]}\ndef f(x): return len(max(C['n'][0]))",
    "pattern": "P = re.compile('a{VALUE}')\ndef f(x): return P.search('aaa').end()",
    "closure": "def make(n): return lambda x: x * n\nf = make(VALUE)",
    "partial": "f = functools.partial(lambda x, n: x * n, n=VALUE)",
    "library partial": "f = functools.partial(jnp.add, VALUE)",
    "helper": "def g(): return h()\ndef h(): return VALUE\ndef f(x): return [g() for _ in 'a'][0]",
    "recursion": "def f(x): return VALUE if x < 1 else f(x - 1)",
    "attribute": "def f(x): return f.n\nf.n = VALUE",
    "cached": "@functools.cache\ndef g(): return VALUE\ndef f(x): return g()",
    "wraps": "@functools.wraps(jnp.sin)\ndef f(x): return x * VALUE",
    "jit": "N = VALUE\n@jax.jit\ndef f(x): return x * N",
    "transforms": "g = jax.vmap(jax.grad(jax.checkpoint(lambda x: x * VALUE)))\n"
    "def f(x): return g(jnp.ones(1))[0]",
    "custom_vjp": "@jax.custom_vjp\ndef g(x): return x\n"
    "g.defvjp(lambda x: (x, None), lambda _, t: (t * VALUE,))\nf = jax.grad(g)",
    "instance": "@dataclasses.dataclass(frozen=True)\nclass A:\n n: int\n"
    " def __call__(self, x): return self.n\nf = A(VALUE)",
    "method": "class A:\n __slots__ = ('a',)\n @property\n def n(self): return VALUE\n"
    "class B(A):\n def g(self, x): return self.n\nf = B().g",
    "enum": "class E(enum.Enum):\n A = VALUE\nclass T(typing.NamedTuple):\n e: E\n"
    "t = T(E.A)\ndef f(x): return t.e.value",
    "verifier": "class V(rocjax.Verifier):\n"
    " def __init__(self): self.layer = nnx.Linear(1, 1, rngs=nnx.Rngs(0))\n"
    " @staticmethod\n def encode(pool): return VALUE\n def __call__(self, x, key=None): ...\n"
    "def f(x): return nnx.clone(V()).encode(None)",
}


def defined(program, value, file="<cell-1>"):
    scope = {"__name__": "__main__"}
    exec(compile(HEADER + program.replace("VALUE", str(value)), file, "exec"), scope)
    return scope["f"]


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_change_is_seen_but_use_and_position_are_not(name, caplog):
    first, changed = (defined(PROGRAMS[name], value) for value in (2, 3))
    before = fingerprint(first)
    assert first(1.0) != changed(1.0) and before != fingerprint(changed)
    moved = defined("\n# a comment\nunrelated = 5\n" + PROGRAMS[name], 2, "<cell-9>")
    assert before == fingerprint(first) == fingerprint(moved) and not caplog.records


def test_another_process_agrees():
    script = (
        f"import runpy; tests = runpy.run_path({__file__!r})\n"
        "for text in tests['PROGRAMS'].values():\n"
        "    print(tests['fingerprint'](tests['defined'](text, 2)))"
    )
    environment = os.environ | {"PYTHONHASHSEED": "123"}
    found = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    here = {name: fingerprint(defined(text, 2)) for name, text in PROGRAMS.items()}
    assert dict(zip(PROGRAMS, found.split(), strict=True)) == here


@pytest.mark.parametrize(
    "program",
    [
        "import my_weights\ndef f(x): return my_weights.weight(x)",
        "from my_weights import weight\ndef f(x): return weight(x)",
        "def f(x):\n from my_weights import weight\n return weight(x)",
    ],
)
@pytest.mark.parametrize("folder", ["project", "site-packages"])
def test_a_change_in_a_user_s_module_is_seen(program, folder, tmp_path, monkeypatch):
    found = []
    for place, power in enumerate((2, 3, 2)):
        (home := tmp_path / str(place) / folder).mkdir(parents=True)
        (home / "my_weights.py").write_text(f"POWER = {power}\ndef weight(u): return u ** POWER")
        monkeypatch.syspath_prepend(home)
        found.append(fingerprint(defined(program, 0)))
        del sys.modules["my_weights"]
    assert found[0] == found[2] != found[1]


def test_what_cannot_be_read_is_named(caplog):
    lock = threading.Lock()
    fingerprint(lambda: lock)
    assert "refers to a lock" in caplog.text
