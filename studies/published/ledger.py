"""Printed numbers, and the verdict on each.

A module's `CASES` maps a title to a function that gives quantities by name. The text file of the
same name holds, under `# title | allowance`, one line for each quantity:

    name | printed values | exact values | allowance | remark

Exact values were worked out independently of kfgen. A printed `=` stands for the work's formula,
which gives the exact values; a `-` is an entry that is absent. A printed value that ends in `!` is
wrong, for the reason in the remark. An allowance, such as `5% read from a graph` or
`0.2 single precision`, is how far a sound printed value may lie beyond its own rounding.
"""

import importlib
from collections.abc import Iterator
from decimal import Decimal
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

WORKS = {
    "brookner_gains": "Brookner 1998, fixed gains and Singer",
    "brookner_fits": "Brookner 1998, polynomial filters and transitions",
    "wong_blair": "Wong and Blair 2000",
    "chidambara": "Chidambara and Shivaprasad 1974",
    "mannan": "Mannan 1995",
}
UNEXPLAINED = "UNEXPLAINED"


class Quantity(NamedTuple):
    name: str
    printed: list[str]
    exact: list[str]
    allowance: str
    remark: str


class Entry(NamedTuple):
    """One number. `printed` is empty where the work gives none, and `exact` may be NaN."""

    label: str
    printed: str
    computed: float
    exact: float
    verdict: str


@cache
def ledger(work: str) -> dict[str, list[Quantity]]:
    cases: dict[str, list[Quantity]] = {}
    for line in filter(None, Path(__file__).with_name(f"{work}.txt").read_text().splitlines()):
        name, *cells = (cell.strip() for cell in f"{line}||||".split("|"))
        if name.startswith("#"):
            quantities, usual = cases.setdefault(name[2:], []), cells[0]
        else:
            printed, exact, allowance, remark = cells[:4]
            quantities.append(
                Quantity(name, printed.split(), exact.split(), allowance or usual, remark)
            )
    return cases


def _verdict(printed: str, computed: float, quantity: Quantity) -> str:
    number = Decimal(printed.rstrip("!"))
    miss, rounding = abs(computed - float(number)), 10.0 ** int(number.as_tuple().exponent) / 2
    if printed.endswith("!"):
        return quantity.remark if miss > rounding else UNEXPLAINED
    if miss <= 1.001 * rounding:
        return "agrees"
    size, _, reason = (quantity.allowance or "0").partition(" ")
    allowed = float(size[:-1]) / 100 * abs(computed) if size.endswith("%") else float(size)
    return f"close: {reason}" if miss <= allowed else UNEXPLAINED


def entries(work: str, title: str) -> Iterator[Entry]:
    results = importlib.import_module(f"{__package__}.{work}").CASES[title]()
    for quantity in ledger(work)[title]:
        values = np.asarray(results[quantity.name], float)
        absent = ["-"] * values.size
        exact = [np.nan if x == "-" else float(x) for x in quantity.exact or absent]
        by_formula = quantity.printed == ["="]
        printed = quantity.exact if by_formula else quantity.printed or absent
        for index, text, truth in zip(np.ndindex(values.shape), printed, exact, strict=True):
            label, value = quantity.name + (str(list(index)) if index else ""), float(values[index])
            if text == "-" or by_formula:
                sound = "agrees with the formula" if by_formula else "not printed"
                near = np.isclose(value, truth, 1e-6, 1e-10 * np.nanmax(np.abs(exact), initial=0))
                verdict = sound if near or np.isnan(truth) else UNEXPLAINED
            else:
                verdict = _verdict(text, value, quantity)
            if text != "-" or not np.isnan(truth):
                yield Entry(label, text.rstrip("!") if text != "-" else "", value, truth, verdict)
