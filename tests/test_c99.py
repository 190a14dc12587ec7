"""The C printer against XLA, on operations that filters seldom use but a user's model may."""

import jax
import jax.numpy as jnp
import numpy as np
from c_programs import SANITIZED, braces, build, execute, needs_gcc
from jax import lax

from kfgen.engine.machine import Machine, Routine
from kfgen.engine.primitives import LIBM

BINARY = ("atan2", "pow", "nextafter")
POINTS = np.array([[0.3, 0.8], [-2.5, 0.0], [7.0, -1.0], [-3e9, -1.0], [1e30, 3.0], [np.nan, 2.0]])


def assorted(x):
    a, b = x
    i, j, byte = a.astype(np.int32), b.astype(np.int32), a.astype(np.uint8)
    small = jnp.clip(a, -3, 3)
    swapped = lax.fori_loop(0, 3, lambda _, pair: (pair[1], pair[0]), (a, b))
    _, history = lax.scan(lambda c, _: (c / 2 + b, c), a, length=3)
    _, backward = lax.scan(lambda c, row: (c + row, c), b, history, reverse=True)
    halved = lax.while_loop(lambda v: v > 1, lambda v: v / 2, a)
    results = [
        *(getattr(lax, op)(*[small, b][: 1 + (op in BINARY)]) for op in LIBM),
        i + i, i * i, -i, ~i, lax.div(i, j), lax.rem(i, j), i << j, lax.shift_right_logical(i, j),
        i ^ j, i == i, byte < 0, byte * byte, byte >= 0, (a > 0) ^ (b > 0), (a > 0) == (b > 0),
        lax.bitcast_convert_type(b, np.int64), a.astype(np.int64), a.astype(np.float32),
        jnp.round(a), lax.round(a), jnp.floor(a), jnp.ceil(a), lax.rem(a, b), jnp.sign(a),
        jnp.maximum(a, b), a - (b - small), a * (b + 1), -(-a * b),
        jnp.where(a > b, -np.inf, -1e-300),
        jnp.array([1.0, 2.0, 4.0])[j], jnp.argmax(x), *swapped, *history, *backward, halved,
    ]  # fmt: skip
    return jnp.stack([result.astype(float) for result in results])


@needs_gcc
def test_printed_operations_match_xla_without_undefined_behaviour(tmp_path):
    routine = Routine(
        lambda _, given: (None, {"out": assorted(given["x"])}), {"x": POINTS[0]}, True
    )
    lines = "\n".join(Machine({"f": routine}).bodies["f"].lines)
    expected = np.array([jax.jit(assorted)(point) for point in POINTS])
    (tmp_path / "main.c").write_text(f"""
#include <math.h>
#include <stdint.h>
#include <stdio.h>
static void f(const double *x, double *out) {{ {lines} }}
int main(void)
{{
    const double points[] = {braces(POINTS)};
    double out[{expected.shape[1]}];
    for (int k = 0; k < {len(POINTS)}; k++) {{
        f(points + 2 * k, out);
        for (int i = 0; i < {expected.shape[1]}; i++) printf("%.17g ", out[i]);
    }}
}}
""")
    build(tmp_path, *SANITIZED, "-O1", "main.c", "-lm", "-o", "main")
    printed = np.array(execute(tmp_path / "main").split(), float).reshape(expected.shape)
    np.testing.assert_allclose(printed, expected, rtol=1e-13)


def test_equal_and_constant_entries_of_a_carry_take_no_room():
    def start(_, given):
        x = given["x"]
        return jnp.stack([x, x, x, 0.0, 0.0]), {}

    def step(carry, _):
        return jnp.stack([2 * carry[0], 2 * carry[1], carry[2], carry[3], carry[0]]), {}

    machine = Machine({"start": Routine(start, {"x": 1.0}, True), "step": Routine(step, {})})
    assert machine.members == ["double f8[3];"]
