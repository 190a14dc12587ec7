from pathlib import Path

import jax
import pytest

import kfgen  # noqa: F401  (turns on 64-bit mode)

jax.config.update("jax_numpy_rank_promotion", "raise")
# Compiling dominates the suite's time, and XLA's code for these small cases need not be fast.
jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture(scope="session")
def recordings():
    """The folder of public recordings, which is not part of the project."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the recordings are not in ../shared/data")
    return folder
