"""What users do with any filter."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any

import jax

from kfgen.blocks import Block
from kfgen.filters.driver import check_fit, drive
from kfgen.filters.estimates import FOR_EACH_TRACK, Estimates, row_fields
from kfgen.filters.live import Live
from kfgen.filters.protocol import Recursion
from kfgen.filters.stepping import Step, working_dtype
from kfgen.gaussian import Gaussian
from kfgen.model import Model
from kfgen.params import Domain
from kfgen.tracks import Tracks


def wanted(keep: str | Iterable[str] | None) -> tuple[str, ...] | None:
    return None if keep is None else (keep,) if isinstance(keep, str) else tuple(sorted(keep))


@partial(jax.jit, static_argnames=("keep", "backend", "dtype"))
def _run_block(
    filter: Recursion, block: Block, prior: Gaussian | None, keep: Any, backend: str, dtype: Any
) -> dict[str, Any]:
    def record(filter: Recursion, step: Step, *_: Any) -> dict[str, Any]:
        fields = row_fields(filter, step)
        if unknown := set(keep or ()) - {*fields, *FOR_EACH_TRACK}:
            raise ValueError(
                f"keep names {unknown.pop()!r}; choose from {', '.join([*fields, *FOR_EACH_TRACK])}."
            )
        return {name: value for name, value in fields.items() if keep is None or name in keep}

    log_likelihood, status, fields = drive(
        filter, block, prior, record, backend=backend, dtype=dtype
    )
    if keep is None or "log_likelihood" in keep:
        fields["log_likelihood"] = log_likelihood
    return {**fields, "status": status}


class Filter(Recursion):
    """The base of every filter: an immutable module whose numbers are array leaves."""

    def __init__(
        self, model: Model, params: Mapping[str, Any], domains: Mapping[str, Domain]
    ) -> None:
        if not isinstance(model, Model):
            raise TypeError(
                f"{type(self).__name__} takes a Model(dynamics, sensors), not a {type(model).__name__}."
            )
        self.model = model
        super().__init__(params, domains)

    def run(
        self,
        tracks: Tracks,
        prior: Gaussian | None = None,
        keep: str | Iterable[str] | None = None,
        backend: str = "auto",
        dtype: Any = None,
    ) -> Estimates:
        """Filter every track.

        `prior` holds at the first time stamp, so step 0 only updates. Without it, each track starts
        from its own first measurements. `keep` names the fields of `Estimates` wanted, all by
        default; `status` always comes. `backend` is "auto", "kernel" or "xla", and `dtype` is
        float64 or float32.
        """
        check_fit(self, tracks, prior)
        options = {"keep": wanted(keep), "backend": backend, "dtype": working_dtype(dtype)}
        fields = tuple(_run_block(self, block, prior, **options) for block in tracks.blocks)
        return Estimates(fields, tracks.layout, self.model.states, tracks.single)

    def live(self, prior: Gaussian | None = None, *, dtype: Any = None) -> Live:
        """Start one track that takes a report at a time. `prior` holds at the first report's time."""
        return Live(self, prior, dtype)
