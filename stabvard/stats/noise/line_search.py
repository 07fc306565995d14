"""Finds periodic disturbances (spectral lines) in an averaged record, and takes them out.

Peaks of a tapered periodogram are tried, strongest first. Each is fitted and subtracted, and is
kept if that raises Whittle's likelihood of the spectrum around it by more than chance would.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise, product
from math import hypot, log, pi
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from stabvard.series.arrays import Floats, Ints
from stabvard.stats.noise.averaged_record import AveragedRecord
from stabvard.stats.noise.lines import Sinusoid

MAX_LINES = 8
FEWEST_MEANS = 28  # three cycles of ten samples, less the ends
_FEWEST_CYCLES = 2.5  # with fewer, a cycle cannot be told from a random walk
_ODDS = 40_000
"""A peak at k cycles must be k times this much likelier with a line than without. So each octave
has an equal share of the false lines; the `lines` study counts them."""
_TAPER_WIDTH = 1.23  # the sine taper's noise bandwidth, in bins
_WORTH_A_FIT = 0.75  # of the threshold: a weaker peak is not fitted, to save time. A round number
_NEIGHBOURS = 48  # bins on each side that show the continuum. A round number
_WIDEST_BAND = 0.2  # of its frequency, on each side; a thermostat's period wanders about that much
_PRICE_OF_A_BIN = 2.5  # times the continuum, for a bin to join a band
_PRICE_OF_A_BAND = 8.0  # what a band's bins must gain in all, in the same unit. A round number
_HANDOVER = 8  # strides; a shorter period is left to a record with a finer stride
_FLOOR = 1e-22  # of the strongest bin: below this is rounding


@dataclass(frozen=True)
class Cleaned:
    """The lines in an averaged record, and its frequency split into them and the rest."""

    averaged: AveragedRecord
    lines: tuple[Sinusoid, ...]
    residual: Floats
    removed: Floats

    def trend_of_the_lines(self) -> tuple[float, float]:
        """The offset and the drift that the window's least-squares fit finds in the lines alone."""
        averaged, present = self.averaged, self.averaged.present
        time = (np.flatnonzero(present) - len(present) / 2) * averaged.stride
        if averaged.origins is None:
            values = self.removed[present]
            return float(values.mean()), float(np.polyfit(time, values, 1)[0])
        stretch = np.unique(averaged.origins[present], return_inverse=True)[1]
        phase = np.append(0, self.removed.cumsum())[present] * averaged.stride
        line, bend, phase = (
            series - (np.bincount(stretch, series) / np.bincount(stretch))[stretch]
            for series in (time, time**2 / 2, phase)
        )
        slope = line / max(line @ line, 1e-300)
        bend -= line * (slope @ bend)
        return float(slope @ phase), float(bend @ phase / max(bend @ bend, 1e-300))


class _Peak(NamedTuple):
    """A fitted line. `steady` is its sinusoid, and `unsteady` the band around it if it wanders."""

    cycles: float
    """The number of cycles in the whole record."""
    amplitude: float
    """The peak amplitude in the averaged record's means."""
    steady: Floats
    unsteady: Floats | float = 0.0
    continuum: float = 0.0


@lru_cache(maxsize=4)
def _taper_and_ramp(length: int) -> tuple[Floats, Floats]:
    position = (np.arange(length) + 0.5) / length
    return np.sin(pi * position), position - 0.5


@lru_cache(maxsize=64)
def _band_edges(bins: int) -> Ints:
    """The edges of the bands of bins in which the continuum is measured.

    A band is wide enough that a line does not move its median, and narrow enough to follow a slope.
    """
    edges = [2]
    while (edge := edges[-1] + max(12, edges[-1] // 2)) < bins - 6:
        edges.append(edge)
    return np.array([*edges, bins])


def _rough_continuum(power: Floats, at: Floats) -> Floats:
    """The spectrum without its lines, `at` these bins: medians of bands, joined on log axes."""
    edges = _band_edges(len(power))
    bands = (power[low : high : (high - low) // 256 + 1] for low, high in pairwise(edges))
    levels = np.log([np.sort(band)[len(band) // 2] / log(2) for band in bands])
    centres = np.log((edges[:-1] + edges[1:] - 1) / 2)
    return np.asarray(np.exp(np.interp(np.log(np.maximum(at, 1)), centres, levels)))


_SLOPES = np.array([*product(range(-4, 3), range(-2, 3)), (-3, -3), (-4, -4)], dtype=float)


def _best_continuum(power: Floats, bins: Ints, at: float) -> tuple[float, float]:
    """The log-likelihood of the best power law with one knee, and its level `at` that frequency."""
    places = np.log(np.append(bins, at))
    beyond = places - np.linspace(places[0], places[-2], 7)[:, None]
    rounding = np.logaddexp(0, 2 * beyond) / 2
    low, high = _SLOPES.T[..., None, None]
    shapes = (low * (beyond - rounding) + high * rounding).reshape(-1, len(places))
    levels = np.exp(-shapes[:, :-1]) @ power / len(bins)
    likelihoods = -len(bins) * np.log(levels) - shapes[:, :-1].sum(axis=1)
    best = likelihoods.argmax()
    return float(likelihoods[best]), float(levels[best] * np.exp(shapes[best, -1]))


class _Search:
    """The steps of a search for lines in one averaged record."""

    def __init__(self, averaged: AveragedRecord) -> None:
        self.averaged = averaged
        self.frequency = averaged.frequency_of(averaged.means)
        self.length = len(self.frequency)
        self._taper, self._ramp = _taper_and_ramp(self.length)
        self._padded = next_fast_len(2 * self.length, real=True)
        self._nearest = np.round(np.arange(self.length // 2) * (self._padded / self.length))
        self._floor = _FLOOR * float(np.abs(self.frequency).max() * self._taper.sum()) ** 2

    def _detrended(self, values: Floats) -> Floats:
        """The values less a straight line.

        The fit is weighted by the taper, or the ends of phase noise would leak into the lowest
        bins.
        """
        taper, ramp = self._taper, self._ramp
        mean, slope = values @ taper / taper.sum(), values @ (taper * ramp) / (taper @ ramp**2)
        return np.asarray(values - mean - slope * ramp)

    def spectrum(self, values: Floats) -> tuple[Floats, Floats]:
        """Power at twice the resolution, and at whole numbers of cycles."""
        transform = np.fft.rfft(self._detrended(values) * self._taper, self._padded)
        fine = transform.real**2 + transform.imag**2 + self._floor
        return fine, fine[self._nearest.astype(int)]

    def candidate(self, fine: Floats, power: Floats, tried: list[float]) -> float | None:
        """The number of cycles of the strongest untried peak that is worth a fit, if any."""
        cycles = np.arange(len(fine)) * (self.length / self._padded)
        inner = np.flatnonzero((fine[1:-1] >= fine[:-2]) & (fine[1:-1] >= fine[2:])) + 1
        inner = inner[(cycles[inner] >= _FEWEST_CYCLES) & (cycles[inner] < self.length / 2 - 1)]
        at: Floats = np.asarray(cycles[inner], dtype=float)
        worth = fine[inner] > _WORTH_A_FIT * np.log(_ODDS * at) * _rough_continuum(power, at)
        for old in tried:
            worth &= np.abs(at - old) > 1
        if not worth.any():
            return None
        peak = inner[worth][fine[inner[worth]].argmax()]
        below, top, above = np.log(fine[peak - 1 : peak + 2])
        shift = (above - below) / max(2 * (2 * top - above - below), 1e-9)
        return float((peak + shift) * self.length / self._padded)

    def fitted(self, values: Floats, cycles: float) -> _Peak:
        """A sinusoid fitted by weighted least squares, with Gauss-Newton steps in frequency."""
        time = np.arange(len(self.averaged.means)) / self.length - 0.5
        target = self._detrended(values) * self._taper
        for _ in range(6):
            cosine, sine = np.cos(2 * pi * cycles * time), np.sin(2 * pi * cycles * time)
            waves = [
                self.averaged.frequency_of(c) for c in (cosine, sine, time * cosine, time * sine)
            ]
            columns = np.array([self._detrended(wave) for wave in waves])
            normal, right = (columns * self._taper) @ columns.T, columns @ target
            a, b, c, d = np.linalg.lstsq(normal, right)[0]
            step = (b * c - a * d) / max(2 * pi * (a * a + b * b), 1e-300)
            cycles += min(max(step, -0.3), 0.3)
            if abs(step) < 2e-3:
                break
        return _Peak(cycles, float(np.hypot(a, b)), np.array([a, b, c, d]) @ waves)

    def _band(self, power: Floats, cycles: float) -> Ints:
        """The bins around a subtracted line that still stand out, as when its period wanders."""
        centre = round(cycles)
        widths = np.arange(1, min(int(_WIDEST_BAND * cycles), len(power) - centre - 1) + 1)
        if not len(widths):
            return widths
        bins = np.arange(centre - widths[-1], centre + widths[-1] + 1)
        gains = np.append(
            0, power[bins] / _rough_continuum(power, bins.astype(float)) - _PRICE_OF_A_BIN
        )
        totals = gains.cumsum()[widths[-1] + widths + 1] - gains.cumsum()[widths[-1] - widths]
        width = widths[totals.argmax()]
        return bins[np.abs(bins - centre) <= width] if totals.max() > _PRICE_OF_A_BAND else bins[:0]

    def tested(self, values: Floats, power: Floats, cycles: float) -> _Peak | None:
        """The line fitted near `cycles`, or None if it is not significant."""
        peak = self.fitted(values, cycles)
        if peak.cycles < _FEWEST_CYCLES:
            return None
        after = self.spectrum(values - peak.steady)[1]
        if len(band := self._band(after, peak.cycles)):
            transform = np.fft.rfft(self._detrended(values - peak.steady))
            kept = np.zeros_like(transform)
            kept[band] = transform[band]
            peak = peak._replace(unsteady=np.fft.irfft(kept, self.length))
        reach = _NEIGHBOURS + len(band)
        bins = np.arange(max(round(cycles) - reach, 2), min(round(cycles) + reach, len(power)))
        with_line, continuum = _best_continuum(
            after[bins] * ~np.isin(bins, band), bins, peak.cycles
        )
        gain = with_line - _best_continuum(power[bins], bins, cycles)[0]
        gain -= _PRICE_OF_A_BIN * len(band)
        significant = gain / _TAPER_WIDTH > log(_ODDS * peak.cycles)
        return peak._replace(continuum=continuum) if significant else None

    def sinusoid(self, peak: _Peak) -> Sinusoid:
        """A peak as a line in the true frequency, with the averaging's attenuation undone."""
        averaged = self.averaged
        frequency = float(peak.cycles) / (self.length * averaged.stride)
        # How much of a cycle in the true frequency is left after averaging.
        gain = float(np.sinc(frequency * averaged.stride))
        amplitude = peak.amplitude
        if averaged.is_phase:
            amplitude *= 2 * np.sin(pi * frequency * averaged.stride) / averaged.stride
            gain *= gain / float(np.sinc(frequency))
        amplitude = (amplitude**2 + 2 * float(np.mean(np.square(peak.unsteady)))) ** 0.5
        share = float(averaged.present.mean())
        uncertainty = (2 * peak.continuum) ** 0.5 / (float(self._taper.sum()) * share)
        wanders = bool(np.any(peak.unsteady))
        return Sinusoid(frequency, float(amplitude) / gain, uncertainty / gain, wanders)


def without_lines(averaged: AveragedRecord) -> Cleaned | None:
    """An averaged record with its lines found and taken out; None if it has no line."""
    if np.count_nonzero(averaged.present) < FEWEST_MEANS:
        return None
    search = _Search(averaged)
    residual = search.frequency
    if not np.ptp(residual) > 1e-100:
        return None
    peaks: list[_Peak] = []
    tried: list[float] = []
    fine, power = search.spectrum(residual)
    while len(peaks) < MAX_LINES and len(tried) < 2 * len(peaks) + 3:
        if (cycles := search.candidate(fine, power, tried)) is None:
            break
        tried.append(cycles)
        if peak := search.tested(residual, power, cycles):
            peaks.append(peak)
            residual = residual - peak.steady - peak.unsteady
            fine, power = search.spectrum(residual)
    if not peaks:
        return None
    return Cleaned(averaged, _lines_of(search, peaks), residual, search.frequency - residual)


def _lines_of(search: _Search, peaks: list[_Peak]) -> tuple[Sinusoid, ...]:
    """The peaks as lines. A later peak close to a line that wanders is merged into it."""
    lines: list[Sinusoid] = []
    for new in map(search.sinusoid, peaks):
        for index, old in enumerate(lines):
            if old.wanders and abs(new.frequency / old.frequency - 1) < _WIDEST_BAND:
                lines[index] = old._replace(amplitude=hypot(old.amplitude, new.amplitude))
                break
        else:
            lines.append(new)
    return tuple(lines)


def distinct_lines(
    averaged_records: Sequence[AveragedRecord], found: Sequence[Cleaned]
) -> list[Sinusoid]:
    """Each line once, strongest first, from the longest averaged record that resolves it.

    Both lists go from fine to coarse. A coarse record also shows the aliases of quicker lines.
    """
    lines: list[tuple[Sinusoid, float]] = []
    for cleaned in found:
        stride = cleaned.averaged.stride
        coarser = min(
            (record.stride for record in averaged_records if record.stride > stride), default=np.inf
        )
        resolution = 1 / (stride * len(cleaned.residual))
        for line in cleaned.lines:
            period = 1 / line.frequency
            # The ranges overlap, so that a line at their border is not lost.
            is_in_range = period < 1.1 * _HANDOVER * coarser and (
                stride == 1 or period > 0.9 * _HANDOVER * stride
            )
            aliases = (
                (abs(old.frequency - round(old.frequency * stride) / stride), width)
                for old, width in lines
                if width > resolution
            )
            if is_in_range and all(abs(alias - line.frequency) > width for alias, width in aliases):
                lines.append((line, resolution))
    return sorted((line for line, _ in lines), key=lambda line: -line.amplitude)[:MAX_LINES]
