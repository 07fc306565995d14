"""The public recordings and their Stable32 tables, which live outside the project."""

import os
from decimal import Decimal
from pathlib import Path

import numpy as np
import pytest
from scipy.ndimage import median_filter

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


OBSERVATORIES = {"effix2gps": 1, "gbt2gps": 1, "nist2utc": 5, "vla2gps": 1, "wsrt2gps": 1}
"""The days from each reading to the next."""


def observatory(name):
    """Its phase, with NaN for a gap. Green Bank's is from MJD 55000 on, when it was a maser's."""
    text = path(f"observatories/{name}.clk").read_text(errors="replace")
    rows = (line.partition("#")[0].split()[:2] for line in text.splitlines())
    days, values = np.array([row for row in rows if len(row) == 2], dtype=float).T
    is_wanted = (days > (55_000 if name == "gbt2gps" else 20_000)) & (days < 90_000)
    days, values = days[is_wanted], values[is_wanted]
    slots = np.round((days - days[0]) / OBSERVATORIES[name]).astype(int)
    phase = np.full(slots.max() + 1, np.nan)
    phase[slots[::-1]] = values[::-1]
    return phase


def resonator():
    """Its fractional frequency as read, and with its wild readings put right by a median."""
    read = 1e-6 * np.loadtxt(path("resonator/ppm.txt.gz"))
    usual = median_filter(read, 301)
    return read, np.where(np.abs(read - usual) > 30e-6, usual, read)
