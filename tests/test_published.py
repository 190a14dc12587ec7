"""Every published table and worked example, through studies/published."""

import importlib

import numpy as np
import pytest
from click.testing import CliRunner
from numpy.testing import assert_allclose

from studies.published.__main__ import main
from studies.published.ledger import UNEXPLAINED, WORKS, Quantity, _verdict, entries, ledger

# A minimum is located to the root of the precision, and drag is integrated to a tolerance.
SEARCHED = ("1.2.5-", "1.2.6-", "2.10-6", "2.10-8", "1.2-31", "16.3-14")


@pytest.mark.parametrize(("work", "title"), [(w, title) for w in WORKS for title in ledger(w)])
def test_case(work, title):
    found = list(entries(work, title))
    assert found and [entry for entry in found if entry.verdict == UNEXPLAINED] == []
    rtol = 1e-6 if any(mark in title for mark in SEARCHED) else 1e-7
    for entry in found:
        if not np.isnan(entry.exact):
            atol = 0 if abs(entry.exact) > 1e-14 else 1e-10
            assert_allclose(entry.computed, entry.exact, rtol, atol, err_msg=entry.label)


def test_every_case_has_its_printed_numbers():
    for work in WORKS:
        assert set(importlib.import_module(f"studies.published.{work}").CASES) == set(ledger(work))


def test_a_verdict_follows_from_the_numbers():
    quantity = Quantity("g", [], [], "5% read from a graph", "misprint: swapped")
    verdicts = [
        _verdict(text, 0.4375, quantity) for text in ("0.44", "0.45", "0.47", "0.34!", "0.44!")
    ]
    assert verdicts == [
        "agrees", "close: read from a graph", UNEXPLAINED, "misprint: swapped", UNEXPLAINED
    ]  # fmt: skip


def test_the_command_names_misprints():
    result = CliRunner().invoke(main, ["wong_blair", "--wrong"])
    assert result.exit_code == 0 and "misprint: beta^2 in place of beta" in result.output
