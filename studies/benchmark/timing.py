"""Times rivals in turn, so that a change in the machine's load falls on all alike."""

import time
from collections.abc import Callable, Mapping
from statistics import median
from typing import Any, NamedTuple

import jax


class Comparison(NamedTuple):
    """`calls` do the same job; the first is kfgen's. `steps` is the work in one call.

    A peer too slow for the whole job may do less of it, given in `peer_steps`. `agree`, if given,
    takes the calls' results by name, raises if they differ, and may return a remark.
    """

    job: str
    steps: int
    calls: Mapping[str, Callable[[], Any]]
    peer_steps: Mapping[str, int] = {}
    agree: Callable[[dict[str, Any]], str | None] | None = None


class Timing(NamedTuple):
    first_call: float
    nanoseconds: float


def _timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - start, result


def measure(comparison: Comparison, rounds: int) -> tuple[dict[str, Timing], str]:
    """The first call's seconds, compilation included, and the later calls' median for a step."""
    jax.clear_caches()
    first = {name: _timed(call) for name, call in comparison.calls.items()}
    remark = comparison.agree and comparison.agree(
        {name: result for name, (_, result) in first.items()}
    )
    later: dict[str, list[float]] = {name: [] for name in first}
    for _ in range(rounds):
        for name, call in comparison.calls.items():
            until = time.perf_counter() + 1  # long enough to outlast the cold calls after a pause
            while True:
                later[name].append(_timed(call)[0])
                if time.perf_counter() > until:
                    break
    steps = {name: comparison.peer_steps.get(name, comparison.steps) for name in first}
    timings = {
        name: Timing(first[name][0], 1e9 * median(later[name]) / steps[name]) for name in first
    }
    return timings, remark or ""
