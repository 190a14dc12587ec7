"""Tuning on tracks, recorded or simulated, with some held out to judge the result."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from kfgen.filters.base import Filter
from kfgen.params import leaf
from kfgen.tuning.objectives import NegativeLogLikelihood, Objective
from kfgen.tuning.optimizer import Point
from kfgen.tuning.result import Tuning
from kfgen.tuning.samples import Sample, Score, Scorer, hold_out, subset
from kfgen.tuning.scale import scale_direction
from kfgen.tuning.search import Search

_KNEE = 5.0  # median errors
_TOLERANCE = 1e-10
_rows, _compiled_score = jax.jit(Scorer.rows), jax.jit(Scorer.score)


def _score(scorer: Scorer, filter: Filter, sample: Sample) -> Score:
    """The value is infinite if any track fails: losing a hard track is no way to improve."""
    score = jax.device_get(_compiled_score(scorer, filter, sample))
    return score._replace(value=np.inf) if score.failed.any() else score  # type: ignore[no-any-return]


def _measure(filter: Filter, data: tuple[Scorer, Sample]) -> tuple[Any, Score]:
    score = data[0].score(filter, data[1])
    return jnp.where(score.failed.any(), np.inf, score.value), score


def _sound_part(scorer: Scorer, filter: Filter, sample: Sample, notes: list[str]) -> Sample | None:
    """Leave out the tracks on which even the declared filter fails, and say so."""
    blocks, failed = jax.device_get(_rows(scorer, filter, sample))
    if failed.any():
        ids = sample.tracks.ids
        which = (
            ""
            if ids is None
            else f" ({', '.join(str(ids[i]) for i in np.flatnonzero(failed)[:5])})"
        )
        notes.append(
            f"The declared filter fails on {failed.sum()} track(s){which}, which were left out; "
            "see run(tracks).status."
        )
    if not any(rows.predictions.any() for rows in blocks):
        return None
    return subset(sample, ~failed) if failed.any() else sample


def _with_knee(scorer: Scorer, filter: Filter, sample: Sample) -> Scorer:
    sizes = np.concatenate(
        [np.linalg.norm(rows.error, axis=-1).ravel() for rows in _rows(scorer, filter, sample)[0]]
    )
    knee = _KNEE * np.median(sizes[sizes > 0]) if sizes.any() else 1.0
    return replace(scorer, knee=leaf(np.asarray(knee, scorer.knee.dtype)))


def _open_scale(search: Search, scorer: Scorer, training: Sample) -> Any:
    """The direction in which the free parameters scale Q and R together, if the objective ignores it."""
    inputs = {
        name: np.asarray(x)[0, 0] for name, x in training.tracks.blocks[0].columns.inputs.items()
    }
    direction = scale_direction(search.declared, search.coordinates, inputs)
    if direction is None or isinstance(scorer.objective, NegativeLogLikelihood):
        return None
    here, there = (search.point(u, (scorer, training)) for u in (search.origin, direction))
    return direction if abs(there.loss - here.loss) < 0.005 else None


def _fit(
    search: Search, scorer: Scorer, training: Sample, steps: int
) -> tuple[Scorer, list[Point], bool]:
    """A rough fit gives the knee of a robust loss and the scale of the noise; a second fit holds them.

    Left open, the scale would drift far, for the trifling gain of a wider prior.
    """
    scorer = _with_knee(scorer, search.declared, training)
    search.held_direction = _open_scale(search, scorer, training)
    rough, _ = search.minimise(search.origin, (scorer, training), steps // 2, 1e-4)
    scorer = _with_knee(scorer, search.declared.with_params(search.values(rough[-1])), training)
    u, score = rough[-1].u, rough[-1].details[1]
    if search.held_direction is not None and score.nis > 0:
        u = u + search.held_direction * np.log(score.nis / score.expected_nis)
    path, converged = search.minimise(u, (scorer, training), steps - len(rough), _TOLERANCE)
    return scorer, [search.point(point.u, (scorer, training)) for point in rough] + path, converged


def _calibrated(scorer: Scorer, filter: Filter, training: Sample) -> Filter | None:
    """The filter with the covariance scale that makes the mean NIS right, if the objective allows it."""
    score = _score(scorer, filter, training)
    if isinstance(scorer.objective, NegativeLogLikelihood) or not 0 < score.nis < np.inf:
        return None
    scale = float(filter.model.covariance_scale) * float(score.nis / score.expected_nis)
    scaled = filter.with_params({"covariance_scale": scale})
    return (
        scaled
        if abs(_score(scorer, scaled, training).value - score.value) <= 0.01 * abs(score.value)
        else None
    )


def _figures(scorer: Scorer, filter: Filter, samples: dict[str, Sample]) -> dict[str, float]:
    figures = {}
    for label, sample in samples.items():
        score = _score(scorer, filter, sample)
        figures |= {
            f"{label} objective": score.value,
            f"{label} RMS error": score.rms,
            f"{label} mean NIS": score.nis,
        }
    return {name: float(figure) for name, figure in figures.items()}


def tune_on_tracks(
    filter: Filter,
    sample: Sample,
    objective: Any,
    warmup: int,
    steps: int,
    progress: bool | None,
    backend: str,
) -> Tuning:
    built_in = isinstance(objective, Objective)
    search = Search(filter, _measure, built_in and objective.positive, progress)
    if (
        built_in
        and objective.needs_truth
        and (sample.tracks.blocks[0].columns.truth is None or len(sample.tracks) < 8)
    ):
        raise ValueError(
            f"{objective} needs many runs with truth, to tell spread from lag. On recordings use "
            "PredictionError()."
        )
    scorer = Scorer(
        filter.model, leaf(np.ones((), search.origin.dtype)), objective, warmup, backend
    )
    notes: list[str] = []
    first, second, setting = hold_out(filter, sample, warmup + getattr(objective, "horizon", 1))
    training, held = (part and _sound_part(scorer, filter, part, notes) for part in (first, second))
    if training is None:
        raise ValueError(
            " ".join(
                [
                    f"No report is left to score after the first {warmup} of each track. Give "
                    "longer tracks, or lower warmup.",
                    *notes,
                ]
            )
        )
    if held is None:
        notes.append(
            "Nothing could be held out, so the result is judged only on the data that it "
            "was fitted to."
        )
    if not built_in:
        search.unit = abs(float(_score(scorer, filter, training).value)) or 1.0
    scorer, path, converged = _fit(search, scorer, training, steps)

    end, params, judge = path[-1], search.values(path[-1]), held or training
    to_beat = _score(scorer, filter, judge).value
    if not _score(scorer, filter.with_params(params), judge).value <= to_beat:
        candidates = [search.start(), *map(search.values, path[1:])]
        best = int(
            np.nanargmin(
                [_score(scorer, filter.with_params(one), judge).value for one in candidates]
            )
        )
        params = candidates[best]
        kept = (
            f"iteration {best}, which did best there"
            if best
            else "the declared filter: tuning found no gain"
        )
        notes.append(
            f"The best fit was worse than the start on the held-out data, so this is {kept}."
        )
    tuned = filter.with_params(params)
    scaled = _calibrated(scorer, tuned, training)
    if scaled is not None and _score(scorer, scaled, judge).value <= to_beat + 1e-9 * abs(to_beat):
        tuned = scaled

    samples = {"training": training} | ({} if held is None else {"held-out": held})
    after, last = _figures(scorer, tuned, samples), end.details[1]
    notes += search.doubts(
        end,
        (scorer, training),
        float(last.reports),
        None if scaled is None else lambda score: score.nis,
    )
    return Tuning(
        filter=tuned,
        params=params,
        start=search.start(),
        objective=objective,
        value=after["training objective"],
        history=np.array([point.details[0] for point in path]),
        converged=converged,
        covariance_scale=float(tuned.model.covariance_scale),
        before=_figures(scorer, filter, samples),
        after=after,
        warnings=tuple(notes),
        _setting=f"{setting}; a mean NIS of {last.expected_nis:.3g} is right",
    )
