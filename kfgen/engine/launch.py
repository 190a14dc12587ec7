"""Runs a program for one track on many: through a generated kernel on a CPU, else as `vmap`.

The choice is made when JAX lowers for a platform, so code for a GPU holds no trace of the kernel.
"""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive, jaxpr_as_fun
from jax.interpreters import ad, batching, mlir, partial_eval

from kfgen.engine import runtime
from kfgen.engine.graph import Unsupported
from kfgen.engine.kernel import Kernel, build_kernel
from kfgen.engine.tracing import jvp_by

BACKENDS = ("auto", "kernel", "xla")
_WORK_FOR_A_THREAD = 300_000  # operations; less than this does not repay starting one
_FEW_TRACKS = 64
_reported: set[str] = set()


@dataclass(frozen=True, eq=False)
class Program:
    """A closed jaxpr for one track; which operands have a track axis; which results are summed."""

    closed: Any
    per_track: tuple[bool, ...]
    summed: tuple[bool, ...]
    kernels: dict[tuple[int, bool], Kernel] = field(default_factory=dict, init=False)

    @staticmethod
    def trace(
        function: Callable[..., Sequence[Any]],
        operands: Sequence[Any],
        per_track: Sequence[bool],
        summed: Sequence[bool],
    ) -> "Program":
        examples = [
            jax.ShapeDtypeStruct(x.shape[1:] if flag else x.shape, x.dtype)
            for x, flag in zip(operands, per_track, strict=True)
        ]
        return Program(jax.make_jaxpr(function)(*examples), tuple(per_track), tuple(summed))

    def __repr__(self) -> str:
        return f"Program({self.closed})"


_launch = Primitive("kfgen_launch")
_launch.multiple_results = True


def launch(program: Program, operands: Sequence[Any], tracks: int, backend: str) -> list[Any]:
    """The program's results, each with a leading track axis or summed over it."""
    if backend not in BACKENDS:
        raise ValueError(f"backend is {backend!r}; choose one of {', '.join(map(repr, BACKENDS))}.")
    run = on_xla if backend == "xla" else _launch.bind
    return list(run(*operands, program=program, tracks=tracks, backend=backend))


def on_xla(*operands: Any, program: Program, tracks: int, backend: str = "xla") -> list[Any]:
    axes = tuple(0 if flag else None for flag in program.per_track)
    results = jax.vmap(jaxpr_as_fun(program.closed), axes, axis_size=tracks)(*operands)
    return [
        x.sum(0, dtype=x.dtype) if flag else x
        for x, flag in zip(results, program.summed, strict=True)
    ]


def _off_cpu(*operands: Any, program: Program, tracks: int, backend: str) -> list[Any]:
    if backend == "kernel":
        raise ValueError("backend='kernel' runs on a CPU only; use backend='auto' on this device.")
    return on_xla(*operands, program=program, tracks=tracks)


def _lanes(program: Program, tracks: int) -> int:
    avals = (*program.closed.in_avals, *program.closed.out_avals)
    widest = max((aval.dtype.itemsize for aval in avals if aval.dtype.kind == "f"), default=4)
    return 1 if tracks == 1 else runtime.vector_bytes() // widest


def _on_cpu(*operands: Any, program: Program, tracks: int, backend: str) -> list[Any]:
    lanes = _lanes(program, tracks)
    tiles = -(-tracks // lanes)
    variant = (lanes, tiles > 1)
    try:
        if variant not in program.kernels:
            program.kernels[variant] = build_kernel(
                program.closed, program.per_track, program.summed, *variant
            )
    except Unsupported as reason:
        problem = f"No CPU kernel can be generated for this computation, because {reason}."
        if backend == "kernel":
            raise NotImplementedError(f"{problem} Use backend='xla'.") from None
        if problem not in _reported:
            _reported.add(problem)
            warnings.warn(
                f"{problem} It runs on XLA, which is slower; backend='xla' silences this.",
                stacklevel=1,
            )
        return on_xla(*operands, program=program, tracks=tracks)

    kernel = program.kernels[variant]
    workers = max(1, min(runtime.cores(), tiles, tiles * kernel.cost // _WORK_FOR_A_THREAD))
    shapes = [
        jax.ShapeDtypeStruct(
            (workers, *aval.shape, lanes) if flag else (tracks, *aval.shape), aval.dtype
        )
        for aval, flag in zip(program.closed.out_avals, program.summed, strict=True)
    ]
    memory = [
        jax.ShapeDtypeStruct((size,), np.uint8)
        for size in (kernel.table_size, workers * kernel.scratch_size)
    ]
    results = jax.ffi.ffi_call(kernel.name, shapes + memory)(
        *operands, np.array([tracks, workers], np.int32)
    )
    return [
        x.sum((0, -1), dtype=x.dtype) if flag else x
        for x, flag in zip(results, program.summed, strict=False)
    ]


def _shapes(*_: Any, program: Program, tracks: int, backend: str) -> list[Any]:
    return [
        jax.core.ShapedArray(aval.shape if flag else (tracks, *aval.shape), aval.dtype)
        for aval, flag in zip(program.closed.out_avals, program.summed, strict=True)
    ]


def _batch(
    operands: Sequence[Any], axes: Sequence[Any], *, program: Program, tracks: int, backend: str
) -> Any:
    """Launch once for each element; or if that would leave lanes empty, treat them as more tracks."""
    mapped = {
        i: jnp.moveaxis(operands[i], axis, 0) for i, axis in enumerate(axes) if axis is not None
    }
    if tracks >= _FEW_TRACKS:
        results = jax.lax.map(
            lambda one: launch(
                program, [one.get(i, x) for i, x in enumerate(operands)], tracks, backend
            ),
            mapped,
        )
        return results, [0] * len(results)

    size = len(next(iter(mapped.values())))
    per_track = tuple(flag or i in mapped for i, flag in enumerate(program.per_track))
    merged = list(operands)
    for i, aval in enumerate(program.closed.in_avals):
        if per_track[i]:
            x = mapped[i] if i in mapped else operands[i][None]
            x = x if program.per_track[i] else x[:, None]
            merged[i] = jnp.broadcast_to(x, (size, tracks, *aval.shape)).reshape(
                size * tracks, *aval.shape
            )
    wide = Program(program.closed, per_track, (False,) * len(program.summed))
    results = [
        x.reshape(size, tracks, *x.shape[1:]) for x in launch(wide, merged, size * tracks, backend)
    ]
    results = [
        x.sum(1, dtype=x.dtype) if flag else x
        for x, flag in zip(results, program.summed, strict=True)
    ]
    return results, [0] * len(results)


def _drop_unused(used: Sequence[bool], equation: Any) -> tuple[list[bool], Any]:
    """Under `jit`, results that nobody reads are neither computed nor written."""
    if all(used) or not any(used):
        return [any(used)] * len(equation.invars), equation if any(used) else None
    program, kept = equation.params["program"], np.flatnonzero(used)

    def fewer(*operands: Any) -> list[Any]:
        results = jaxpr_as_fun(program.closed)(*operands)
        return [results[i] for i in kept]

    closed = jax.make_jaxpr(fewer)(*program.closed.in_avals)
    smaller = replace(program, closed=closed, summed=tuple(program.summed[i] for i in kept))
    outvars = [equation.outvars[i] for i in kept]
    return [True] * len(equation.invars), equation.replace(
        outvars=outvars, params={**equation.params, "program": smaller}
    )


_launch.def_impl(lambda *operands, **params: jax.jit(partial(_launch.bind, **params))(*operands))
_launch.def_abstract_eval(_shapes)
mlir.register_lowering(_launch, mlir.lower_fun(_off_cpu, multiple_results=True))
mlir.register_lowering(_launch, mlir.lower_fun(_on_cpu, multiple_results=True), platform="cpu")
ad.primitive_jvps[_launch] = jvp_by(on_xla)
batching.primitive_batchers[_launch] = _batch
partial_eval.dce_rules[_launch] = _drop_unused
