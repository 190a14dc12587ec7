import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from kfgen.engine import PerTrack, random, sweep

# Counter, key and result for threefry2x32 with 20 rounds, from Random123's known-answer vectors.
KNOWN = np.array(
    [
        [0x00000000, 0x00000000, 0x00000000, 0x00000000, 0x6B200159, 0x99BA4EFE],
        [0xFFFFFFFF, 0xFFFFFFFF, 0xFFFFFFFF, 0xFFFFFFFF, 0x1CB996FC, 0xBB002BE7],
        [0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344, 0xC4923A9C, 0x483DF7A0],
    ],
    np.uint32,
)


def mapped(function, constants, steps, backend):
    """`function(constant, step)` on the engine, (tracks, steps, ...)."""
    return np.asarray(
        sweep(
            lambda _: (),
            lambda constant, carry, step: (carry, function(constant, step)),
            lambda _: ((), jnp.array(True)),
            PerTrack(constants),
            np.arange(steps, dtype=np.uint32),
            tracks=len(constants),
            backend=backend,
        )[1]
    )


def normals(runs, steps, dtype=np.float64, backend="kernel"):
    def draw(run, step):
        key = random.fold(jnp.asarray(random.key_from_seed(7)), run)
        return jnp.concatenate([random.normal(key, step, stream, 2, dtype) for stream in (0, 1)])

    return mapped(draw, np.arange(runs, dtype=np.uint32), steps, backend)


@pytest.mark.parametrize("backend", ["kernel", "xla"])
def test_the_generator_gives_its_published_answers(backend):
    words = mapped(lambda x, _: jnp.stack(random.threefry(x[2:4], x[0], x[1])), KNOWN, 1, backend)
    np.testing.assert_array_equal(words[:, 0], KNOWN[:, 4:])


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_normals_have_the_right_distribution_and_tails(dtype):
    x = normals(20_000, 100, dtype).astype(float).ravel()
    assert stats.kstest(x[:400_000], "norm").pvalue > 1e-3
    for power, mean, variance in [(1, 0, 1), (2, 1, 2), (3, 0, 15), (4, 3, 96)]:
        assert abs((x**power).mean() - mean) < 4 * np.sqrt(variance / x.size)
    for sigmas in (3, 4, 4.5):
        for beyond in (x > sigmas, x < -sigmas):
            assert stats.binomtest(beyond.sum(), x.size, stats.norm.sf(sigmas)).pvalue > 1e-3


def test_runs_steps_and_streams_are_independent_and_back_ends_agree():
    x = normals(2000, 100)
    neighbours = np.concatenate([x[1:, 1:], x[:-1, 1:], x[1:, :-1]], axis=-1).reshape(-1, 12)
    for values in (neighbours, neighbours**2):
        assert np.abs(np.corrcoef(values.T) - np.eye(12)).max() < 4.5 / np.sqrt(len(values))
    np.testing.assert_allclose(normals(5, 100, backend="xla"), x[:5], atol=1e-13)


@pytest.mark.parametrize("seed", [-1, 1.5, 2**64, None])
def test_a_bad_seed_is_refused(seed):
    with pytest.raises(ValueError, match="whole number"):
        random.key_from_seed(seed)
