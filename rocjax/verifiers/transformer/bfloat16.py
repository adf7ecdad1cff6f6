"""A matrix product in the one form for which XLA uses a CPU's bfloat16 instructions.

Both operands must be bfloat16, the result float32, and the sum over the first operand's last axis.
Any other form is widened to float32, which is two or three times slower.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from rocjax.verifiers.transformer.attention.tiles import transposed

_Operands = tuple[Array, Array]


def _multiply(pattern: str, a: Array, b: Array) -> Array:
    return jnp.einsum(pattern, a, b, preferred_element_type=jnp.float32)


@jax.custom_vjp
def _product(x: Array, weight: Array) -> Array:
    return _multiply("ni,io->no", x, weight)


def _forward(x: Array, weight: Array) -> tuple[Array, _Operands]:
    return _multiply("ni,io->no", x, weight), (x, weight)


def _backward(operands: _Operands, cotangent: Array) -> _Operands:
    x, weight = operands
    cotangent = cotangent.astype(jnp.bfloat16)
    by_weight = _multiply("in,no->io", transposed(x), cotangent)
    return _multiply("no,io->ni", cotangent, weight).astype(x.dtype), by_weight.astype(weight.dtype)


_product.defvjp(_forward, _backward)


def bfloat16_product(
    x: Float[Array, "n inputs"], weight: Float[Array, "inputs outputs"]
) -> Float[Array, "n outputs"]:
    """Multiply by a bfloat16 matrix, with a float32 result."""
    return _product(x.astype(jnp.bfloat16), weight)
