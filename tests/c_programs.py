"""Compiles exported filters strictly, and runs them under the sanitizers."""

import shutil
import subprocess

import numpy as np
import pytest

needs_gcc = pytest.mark.skipif(not shutil.which("gcc"), reason="gcc is not installed")

STRICT = ["gcc", "-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic"]
SANITIZED = ["-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"]


def build(folder, *arguments):
    done = subprocess.run([*STRICT, *arguments], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def execute(path):
    # A leak check needs ptrace, which containers often forbid, and nothing here allocates.
    done = subprocess.run(
        [path], capture_output=True, text=True, timeout=60, env={"ASAN_OPTIONS": "detect_leaks=0"}
    )
    assert (done.returncode, done.stderr) == (0, ""), done.stdout + done.stderr
    return done.stdout


def braces(values):
    return (
        "{"
        + ", ".join(map(repr, np.ravel(values).astype(float).tolist())).replace("nan", "NAN")
        + "}"
    )


def run_main(folder, body, real="double", **arrays):
    """Run `body` against the export named f, after its self-test. Gives the lines that it printed.

    `arrays` become flat C arrays. `show(status, &s)` prints the status, mean and covariance.
    """
    data = "\n".join(f"static const {real} {name}[] = {braces(x)};" for name, x in arrays.items())
    (folder / "main.c").write_text(f"""
#include <math.h>
#include <stdio.h>
#include <string.h>
#include "f.h"
int f_selftest(void);
{data}
void print(const {real} *values, int count)
{{
    for (int i = 0; i < count; i++) printf(" %.17g", (double)values[i]);
}}
void show(int status, const f_state *s)
{{
    {real} mean[F_STATES], cov[F_STATES * F_STATES];
    f_mean(s, mean);
    f_cov(s, cov);
    printf("\\n%d", status);
    print(mean, F_STATES);
    print(cov, F_STATES * F_STATES);
}}
int main(void)
{{
    f_state s;
    memset(&s, 0, sizeof s);
    {body}
    return f_selftest();
}}
""")
    if not (folder / "f.o").exists():
        build(folder, *SANITIZED, "-c", "-DF_NO_MAIN", "f.c", "f_test.c")
    build(folder, *SANITIZED, "main.c", "f.o", "f_test.o", "-lm", "-o", "main")
    return np.array([line.split() for line in execute(folder / "main").strip().split("\n")], float)


def difference(rows, mean, cov):
    """The largest: of a mean over its size plus its sigma, and of a covariance over its sigmas."""
    mean, cov, size = np.asarray(mean), np.asarray(cov), np.shape(mean)[1]
    sigma = np.sqrt(np.diagonal(cov, axis1=1, axis2=2))
    of_mean = np.abs(rows[:, 1 : 1 + size] - mean) / (np.abs(mean) + sigma)
    of_cov = np.abs(rows[:, 1 + size :][:, : size**2].reshape(cov.shape) - cov)
    return np.max([of_mean.max(), (of_cov / (sigma[:, :, None] * sigma[:, None])).max()])
