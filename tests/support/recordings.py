"""The public recordings and their Stable32 tables, which live outside the project."""

import os
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest

from tests.support.processes import NOT_INSTALLABLE, ROOT

DATA = Path(os.environ.get("STABVARD_TEST_DATA", ROOT.parent / "shared" / "data"))
FILES = {"counter-floor": "phase.txt", "ocxo": "frequency.txt", "phase-dat": "PHASE.DAT"}
TICC_OADEV = {1: 8.130572e-11, 10: 8.647353e-12, 100: 1.012863e-12}


def path(relative):
    if not DATA.is_dir():
        pytest.skip(f"{DATA} is missing, and {NOT_INSTALLABLE}; set STABVARD_TEST_DATA")
    return DATA / relative


def case(name):
    """A simulated file that stands for one kind of misreading."""
    return path(f"../cases/{name}")


def lines(name):
    text = path(f"{name}/{FILES[name]}").read_text()
    return [line for line in text.splitlines() if not line.startswith("#")]


def samples(name):
    """(values, input) for the Python API."""
    if name == "gnss-pps":
        return np.loadtxt(path("gnss-pps/phase.txt.gz")), "phase"
    if name == "steered-dds":
        return np.loadtxt(path("steered-dds/frequency.txt.gz")) / 24 - 1, "frequency"
    if name == "ocxo":
        return np.array([float(Decimal(line) / 10**7 - 1) for line in lines(name)]), "frequency"
    return np.array(lines(name), dtype=float), "phase"


def table(name, estimator):
    """Rows of factor, tau, terms, alpha, lower, deviation, upper; or factor, tau, terms, value."""
    return np.loadtxt(path(f"{name}/{estimator}.txt"))
