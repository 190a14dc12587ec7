"""What each exported function computes, in terms of the filter's own protocol."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from kfgen.dynamics.transition import Interval
from kfgen.engine.machine import Machine, Routine
from kfgen.filters.protocol import Moments, Recursion, Start, Status
from kfgen.filters.stepping import Progress, begin, final_status
from kfgen.gaussian import Gaussian
from kfgen.linalg import symmetric
from kfgen.sensors.observation import Report

Arguments = dict[str, Any]
Outcome = tuple[Any, dict[str, Array]]
_INPUT = "inputs->"


class Carry(NamedTuple):
    """`diffuse` says that the track began without a prior."""

    belief: Any
    diffuse: Array


def _inputs(given: Arguments) -> Arguments:
    return {key.removeprefix(_INPUT): x for key, x in given.items() if key.startswith(_INPUT)}


def _interval(given: Arguments) -> Interval:
    return Interval(given["time"], given.get("dt", jnp.zeros_like(given["time"])), _inputs(given))


def _report(given: Arguments) -> Report:
    z = given["z"]
    return Report(z, ~jnp.isnan(z), given["time"], _inputs(given), given.get("sigma"))


def _is_invalid(given: Arguments) -> Array:
    faults = [jnp.isinf(given[key]) for key in ("z", "sigma") if key in given]
    faults += [given[key] < 0 for key in ("dt", "sigma") if key in given]
    faults += [~jnp.isfinite(x) for key, x in given.items() if key not in ("z", "sigma", "time")]
    return jnp.stack([fault.any() for fault in faults]).any()


def _outcome(filter: Recursion, carry: Carry, status: Any, given: Arguments) -> Outcome:
    status = final_status(filter, Progress(carry.belief, jnp.zeros_like(given["time"]), status))
    return carry, {"status": jnp.where(_is_invalid(given), np.int32(Status.INVALID), status)}


def _widened(filter: Recursion, belief: Any) -> Any:
    """Zeros stand for any parts that only a start without a prior has."""
    prior = filter.estimate(belief)
    full = jax.eval_shape(lambda: filter.start(Start(prior, prior.mean[0], diffuse=True)))
    return jax.tree.map(
        lambda part, like: jax.tree.map(jnp.zeros_like, like) if part is None else part,
        belief,
        full,
        is_leaf=lambda part: part is None,
    )


def _init(filter: Recursion, _: None, given: Arguments) -> Outcome:
    belief, _, status = begin(filter, Gaussian(given["mean"], given["cov"]), {}, _interval(given))
    return _outcome(filter, Carry(_widened(filter, belief), jnp.array(False)), status, given)


def _start(filter: Recursion, sensor: str, _: None, given: Arguments) -> Outcome:
    belief, _, status = begin(filter, None, {sensor: _report(given)}, _interval(given))
    return _outcome(filter, Carry(belief, jnp.array(True)), status, given)


def _restart(filter: Recursion, carry: Carry, given: Arguments) -> Outcome:
    """A belief that has just begun, as it would be had the first interval been known."""
    prior = filter.estimate(carry.belief)
    without, with_prior = (
        _widened(filter, filter.start(Start(prior, given["dt"], diffuse)))
        for diffuse in (True, False)
    )
    belief = jax.tree.map(partial(jnp.where, carry.diffuse), without, with_prior)
    return _outcome(filter, carry._replace(belief=belief), np.int32(0), given)


def _predict(filter: Recursion, carry: Carry, given: Arguments) -> Outcome:
    belief = filter.predict(carry.belief, _interval(given))
    return _outcome(filter, carry._replace(belief=belief), np.int32(0), given)


def _update(filter: Recursion, sensor: str, carry: Carry, given: Arguments) -> Outcome:
    belief, done = filter.update(carry.belief, sensor, _report(given))
    carry, results = _outcome(filter, carry._replace(belief=belief), done.status, given)
    scores = jnp.stack([jnp.where(done.used.any(), done.nis, np.nan), done.log_density])
    return carry, results | {"scores": scores}


def _fields(filter: Recursion, belief: Any) -> dict[str, Array]:
    mean, cov = filter.estimate(belief)
    return {"mean": mean, "cov": symmetric(cov), **filter.extras(belief)}


def _read(filter: Recursion, field: str, carry: Carry, _: Arguments) -> Outcome:
    return None, {
        "out": jnp.ravel(_fields(filter, carry.belief)[field]).astype(
            filter.model.covariance_scale.dtype
        )
    }


def _needs_first_interval(filter: Recursion, prior: Moments) -> bool:
    def start(_: None, given: Arguments) -> Outcome:
        moments = Moments(given["mean"], given["cov"])
        return filter.start(Start(moments, given["dt"], diffuse=False)), {}

    routine = Routine(start, {"dt": prior.mean[0], **prior._asdict()}, starts=True)
    return "dt" in Machine({"start": routine}).bodies["start"].reads


def _can_start(routine: Routine) -> bool:
    try:
        jax.eval_shape(routine.function, None, routine.arguments)
    except ValueError:  # one report from this sensor does not fix the position
        return False
    return True


class Program(NamedTuple):
    """`fields` has the shape of each thing that can be read, and `starters` names the sensors
    whose report can begin a track."""

    machine: Machine
    fields: dict[str, tuple[int, ...]]
    starters: list[str]

    @property
    def timed(self) -> bool:
        return any("time" in body.reads for body in self.machine.bodies.values())

    @property
    def replays(self) -> bool:
        """Whether the first updates are taken again once the first interval is known."""
        return "restart" in self.machine.bodies


def program(filter: Recursion, inputs: Mapping[str, Any], dtype: np.dtype[Any]) -> Program:
    """`filter` and the example `inputs` are in `dtype`. The parameters become constants."""
    size, scalar = len(filter.model.states), np.zeros((), dtype)
    prior = Moments(np.zeros(size, dtype), np.eye(size, dtype=dtype))  # type: ignore[arg-type]
    context = {"time": scalar, **{_INPUT + name: value for name, value in inputs.items()}}

    init = Routine(partial(_init, filter), context | prior._asdict(), starts=True)
    routines = {
        "init": init,
        "predict": Routine(partial(_predict, filter), context | {"dt": scalar}),
    }
    if _needs_first_interval(filter, prior):
        routines["restart"] = Routine(partial(_restart, filter), context | {"dt": scalar})
    starters = []
    for name, sensor in filter.model.sensors.items():
        z = np.zeros(len(sensor.channels), dtype)
        start = Routine(partial(_start, filter, name), context | {"z": z}, starts=True)
        if _can_start(start):
            routines[f"start_{name}"] = start
            starters.append(name)
        update = partial(_update, filter, name)
        routines[f"update_{name}"] = Routine(update, context | {"z": z, "sigma": z})

    fields = jax.eval_shape(
        lambda: _fields(filter, filter.start(Start(prior, jnp.asarray(scalar), False)))
    )
    routines |= {field: Routine(partial(_read, filter, field), {}) for field in fields}
    return Program(Machine(routines), {name: x.shape for name, x in fields.items()}, starters)
