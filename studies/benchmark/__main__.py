"""python -m studies.benchmark [GROUP ...] prints Markdown tables. It needs the `peers` extra."""

import argparse
import importlib
import os
import pkgutil
import platform
from importlib.metadata import version
from pathlib import Path

import jax

from studies.benchmark.timing import measure

MODULES = pkgutil.iter_modules([str(Path(__file__).parent)])
GROUPS = [module.name for module in MODULES if module.name != "timing" and module.name[0] != "_"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", metavar="GROUP", help=f"some of {', '.join(GROUPS)}")
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    if unknown := set(arguments.groups) - set(GROUPS):
        parser.error(f"there is no group {unknown.pop()!r}; choose from {', '.join(GROUPS)}")
    print(
        f"{jax.devices()[0].device_kind}, {os.cpu_count()} cores, {platform.machine()}, JAX "
        f"{version('jax')}"
    )
    for group in arguments.groups or GROUPS:
        print(
            f"\n{group}\n\n| Job | Library | ns a step | Time over kfgen's | First call, s "
            "|\n|---|---|--:|--:|--:|"
        )
        remarks = []
        for comparison in importlib.import_module(f"studies.benchmark.{group}").comparisons():
            timings, remark = measure(comparison, arguments.rounds)
            own, job = next(iter(timings.values())).nanoseconds, comparison.job
            for name, (first_call, each) in timings.items():
                print(
                    f"| {job} | {name} | {each:,.1f} | {each / own:,.2f} | {first_call:.2f} |",
                    flush=True,
                )
                job = ""
            remarks += [f"\n{comparison.job}: {remark}"] if remark else []
        print(*remarks, sep="\n")


if __name__ == "__main__":
    main()
