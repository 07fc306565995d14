"""Prints the tables of docs/validation.md. Name studies to run only those."""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import chain

import numpy as np

import stabvard
from tests.support import clocks, oracle, recordings
from tests.validation import (
    alert_studies,
    bad_past,
    changing_clocks,
    diagnosis,
    long_taus,
    real_clocks,
    studies,
)
from tests.validation.studies import NOISES

ALL_QUADRATIC = "adev oadev mdev hdev ohdev mhdev f_oadev f_ohdev f_mdev totdev".split()  # noqa: SIM905
PURE_NOISES = {name: next(iter(mix)) for name, mix in NOISES.items() if len(mix) == 1}
SCATTER_TRIALS = 2000
PUBLISHED = 1000
"""The first seed of the studies that numbers were tuned on. The tuning used lower ones."""


def table(title, headings, rows):
    print(f"\n### {title}\n")
    for row in (headings, ["---"] * len(headings), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)


def coverage(run):
    rows = []
    for noise, cells in zip(
        NOISES,
        run(partial(studies.coverage, trials=2000, seed=PUBLISHED), NOISES.values()),
        strict=True,
    ):
        for m in studies.COVERAGE_FACTORS:
            row = [noise, m]
            for name in studies.COVERAGE_ESTIMATORS:
                shares, targets = cells[name, m], studies.coverage_targets(name)
                met = all(low <= s <= high for s, (low, high) in zip(shares, targets, strict=True))
                text = f"{100 * shares[0]:.1f} / {100 * shares[1]:.1f}"
                row.append(text if met else f"**{text} (misses)**")
            rows.append([*row, f"{100 * cells['f_oadev', m][2]:.0f}"])
    headings = ["Noise", "m", *studies.COVERAGE_ESTIMATORS, "f_oadev reliable"]
    table("Coverage, 2000 trials", headings, rows)


def onset(run):
    lengths, rows = (200, 400, 800, 1600), []
    for noise in [name for name, levels in NOISES.items() if len(levels) > 1]:
        cells = run(
            partial(studies.onset_coverage, NOISES[noise], trials=1000, seed=PUBLISHED), lengths
        )
        rows.append([noise, *(", ".join(f"{100 * s:.0f}" for s in row) for row in cells)])
    table("Onset of a noise, 1000 trials", ["Noise", *(f"N = {n}" for n in lengths)], rows)


def identification(run):
    shares = run(partial(studies.identification, trials=1000), NOISES.values())
    rows = [
        [noise, *(f"{100 * share:.0f}" for share in row)]
        for noise, row in zip(NOISES, shares, strict=True)
    ]
    table("Noise type, 1000 trials", ["Noise", "Just the true noises", "alpha at m = 4096"], rows)


def _scatter(alpha):
    return studies.scatter(alpha, 65536, [1, 16, 256, 4096, 16384], ALL_QUADRATIC, SCATTER_TRIALS)


def _dense(alpha):
    [phase] = studies.records({alpha: 1.0}, 256, 1)
    points = stabvard.analyze(phase, input="phase", estimators=ALL_QUADRATIC, noise=alpha).points
    result = {}
    for point in points:
        how = "linear" if point.estimator.startswith("f_") else "none"
        edf, bias = oracle.dense_quality(point.estimator, {alpha: 1.0}, 256, int(point.tau), how)
        result[point.estimator, point.tau] = edf, point.edf, bias, point.bias_ratio or 1.0
    return result


def quality(run):
    rows = []
    for method, study in (
        ("Dense matrices, N = 256", _dense),
        ("Monte Carlo, N = 65536", _scatter),
    ):
        for noise, cells in zip(NOISES, run(study, [2, 1, 0, -1, -2]), strict=False):
            row = [method, noise]
            for found in (0, 2):
                errors = {key: cell[found + 1] / cell[found] - 1 for key, cell in cells.items()}
                name, m = max(errors, key=lambda key: abs(errors[key]))
                edf = cells[name, m][0]
                spread = np.sqrt((2 / edf if found else 2 + 4 / edf) / SCATTER_TRIALS)
                error = f" \N{PLUS-MINUS SIGN} {100 * spread:.1f}" * (study is _scatter)
                row.append(f"{100 * errors[name, m]:+.1f}{error} % ({name}, m = {m:g})")
            rows.append(row)
    table("edf and bias", ["Against", "Noise", "Worst edf", "Worst bias ratio"], rows)


def paper(run):
    columns = [studies.paper_column(*key) for key in studies.PAPER_EDF]
    headings = [
        f"alpha {a} {name}" + f", {how}" * name.startswith("f_")
        for a, name, how in studies.PAPER_EDF
    ]
    rows = [
        [1 << k, *(f"{theirs[k]:g} / {ours[k]:.{int(ours[k] < 20)}f}" for theirs, ours in columns)]
        for k in range(16)
    ]
    table("The paper's edf / ours", ["m", *headings], rows)
    cells = studies.scatter(-2, 65536, [2048, 4096], ["f_oadev"], 3000, "circular")
    print("\nMonte Carlo, circular:", {m: round(float(c[0]), 1) for (_, m), c in cells.items()})


def losses(run):
    rows = []
    for noise, cells in zip(
        NOISES, run(partial(studies.with_losses, trials=300), NOISES.values()), strict=True
    ):
        name, m = max(cells, key=lambda key: abs(cells[key][0] - 1))
        reliable = min(cell[1] for cell in cells.values())
        rows.append(
            [
                noise,
                f"{100 * (cells[name, m][0] - 1):+.1f} % ({name}, m = {m})",
                f"{100 * reliable:.0f} %",
            ]
        )
    table("Losses, 300 days", ["Noise", "Worst change of the mean", "Least often reliable"], rows)


def _trend(levels):
    ways = ("phase", 0.0), ("frequency", 0.0), ("frequency", 0.02)
    return [studies.trend_coverage(levels, kind, 1000, loss) for kind, loss in ways]


def drift(run):
    rows = [
        [noise, *(f"{100 * one:.0f} / {100 * two:.0f}" for one, two in cells)]
        for noise, cells in zip(NOISES, run(_trend, NOISES.values()), strict=True)
    ]
    table("Drift, 1000 trials", ["Noise", "Phase", "Frequency", "Frequency, 2 % lost"], rows)


def alerts(run):
    rows, runs, days, trials = [], 5, 3, 100
    for index, (noise, levels) in enumerate(NOISES.items()):
        seeds = range(index * trials, (index + 1) * trials)
        false = [
            c
            for changes in run(partial(alert_studies.false_alerts, levels, days), seeds[:runs])
            for c in changes
        ]
        for change in false:
            print("false alert:", noise, change, file=sys.stderr)
        fired, resolved = np.array(list(run(partial(alert_studies.doubled_noise, levels), seeds))).T
        steps = np.array(list(run(partial(alert_studies.phase_step, levels), seeds)))
        rates = [
            f"{np.sum((delays >= 0) & (delays <= limit))} ({np.median(delays):.0f} s)"
            for delays, limit in zip((fired, resolved, steps), (900, 900, 60), strict=True)
        ]
        rows.append([noise, f"{len(false)} in {runs * days} days", *rates])
    headings = ["Noise", "False alerts", "Doubled noise fires in 15 min", "Resolves in 15 min"]
    table(f"Alerts, of {trials} trials (median delay)", [*headings, "Phase step in 1 min"], rows)


def starts(run):
    counts = run(partial(alert_studies.false_starts, starts=100), NOISES.values())
    table(
        "Drift alerts in the first hour, of 100",
        ["Noise", "Alerts"],
        zip(NOISES, counts, strict=True),
    )


def real_alerts(run):
    rows, days, runs, trials = [], 2, 10, 100
    seeds = range(PUBLISHED, PUBLISHED + trials)

    def rates(delays):
        columns = zip(np.array(list(delays)).T, (900, 120), strict=True)
        return [
            f"{np.sum(column <= limit)} ({np.median(column):.0f} s)" for column, limit in columns
        ]

    for kind in clocks.KINDS:
        false = [*chain(*run(partial(real_clocks.false_alerts, kind, days), seeds[:runs]))]
        for change in false:
            print("false alert:", kind, change, file=sys.stderr)
        delays = run(partial(real_clocks.simulated_delays, kind), seeds)
        rows.append([f"Simulated: {kind}", f"{len(false)} in {days * runs} days", *rates(delays)])
    phase = recordings.samples("gnss-pps")[0]
    false = real_clocks.fired(alert_studies.watched(real_clocks.USUAL_ALERTS).add(phase))
    delays = run(partial(real_clocks.recorded_delays, phase), seeds)
    rows.append(["Recorded: GPS pulse", f"{len(false)} in 67 hours", *rates(delays)])
    headings = ["Clock", "False alerts", "Doubled noise fires in 15 min", "Step fires in 2 min"]
    table(f"Alerts on real clocks, of {trials} trials (median delay)", headings, rows)


def bad_pasts(run):
    rows, seeds = [], range(PUBLISHED, PUBLISHED + 100)
    for past in bad_past.PASTS:
        outcomes, row = list(run(partial(bad_past.outcomes, past), seeds)), [past]
        for fault, deadline in bad_past.DEADLINES.items():
            delays = np.array([each[fault] for each, _ in outcomes])
            row.append(f"{np.sum(delays <= deadline)} ({np.median(delays):.0f} s)")
        rows.append([*row, sum(bool(blind) for _, blind in outcomes)])
    headings = ["Past", *map(str.capitalize, bad_past.DEADLINES), "Could not judge"]
    table(f"After a bad past, of {len(seeds)} trials (median delay)", headings, rows)


def quiet(run):
    rows, seeds = [], range(PUBLISHED, PUBLISHED + 100)
    for kind in clocks.COARSE_KINDS:
        false = [*chain(*run(partial(bad_past.false_alerts, kind), seeds))]
        for change in false:
            print("false alert:", kind, change, file=sys.stderr)
        names = [change.alert for change in false]
        rows.append([kind, *map(names.count, ("stuck", "worse", "steps"))])
    table(
        f"False alerts in {len(seeds)} first days", ["Clock", "stuck", "degradation", "jump"], rows
    )


def _hours(name):
    if name in clocks.KINDS:
        makers = (np.random.default_rng(PUBLISHED + seed) for seed in range(4))
        days = [clocks.KINDS[name](rng, np.ones(alert_studies.DAY)) for rng in makers]
        return np.mean([real_clocks.hourly_coverage(day) for day in days], axis=0)
    return real_clocks.hourly_coverage(*recordings.samples(name))


def hours(run):
    names = ["gnss-pps", "counter-floor", *clocks.KINDS]
    rows = [
        [f"{'Simulated' if name in clocks.KINDS else 'Recorded'}: {name}", *np.round(100 * row)]
        for name, row in zip(names, run(_hours, names), strict=True)
    ]
    table("Hours against the whole", ["Clock", *(f"{m} s" for m in real_clocks.HOUR_TAUS)], rows)
    pure = [levels for levels in NOISES.values() if len(levels) == 1]
    widths = run(partial(real_clocks.widening, trials=200, seed=PUBLISHED), pure)
    print("\nMedian width over that for the true noise, worst tau:", np.round(list(widths), 3))


def _cycle(case):
    noise, cycles, strength = case
    held, *found = real_clocks.under_a_cycle(NOISES[noise], 8192, cycles, strength, 300, PUBLISHED)
    return f"{100 * min(held.values()):.0f}, " + " / ".join(f"{100 * share:.0f}" for share in found)


def cycles(run):
    counts, rows = (3, 6.4, 12.7, 50.3, 819.2), []
    for noise in ("white PM", "white FM", "random-walk FM"):
        for strength in (1, 5):
            rows.append([noise, strength, *run(_cycle, [(noise, n, strength) for n in counts])])
    table("Under a cycle", ["Noise", "Strength", *(f"{n} cycles" for n in counts)], rows)


def lines(run):
    sizes = {300: 1000, 4096: 1000, 86400: 300}
    columns = [
        run(
            partial(real_clocks.false_lines, intervals=n, trials=t, seed=PUBLISHED), NOISES.values()
        )
        for n, t in sizes.items()
    ]
    headings = ["Noise", *(f"N = {n}, of {trials}" for n, trials in sizes.items())]
    table("False lines", headings, zip(NOISES, *columns, strict=True))


def _trend_ratios(name):
    make, kind, tau0 = real_clocks.TREND_CASES[name]
    return real_clocks.trend_ratios(make, kind, tau0, 100, PUBLISHED)


def real_trends(run):
    names = real_clocks.TREND_CASES
    rows = [[n, *np.round(row, 2)] for n, row in zip(names, run(_trend_ratios, names), strict=True)]
    table("Stated uncertainty over true scatter", ["Clock", "Offset", "Drift"], rows)


def _percent(shares):
    return [f"{100 * share:.0f}" for share in shares]


def others(run):
    study = partial(studies.coverage_of_the_others, trials=500, seed=PUBLISHED)
    rows = []
    for noise, cells in zip(PURE_NOISES, run(study, PURE_NOISES.values()), strict=True):
        names = list(dict.fromkeys(name for name, _ in cells))
        worst = [min(held for (key, _), held in cells.items() if key == name) for name in names]
        rows.append([noise, *_percent(worst)])
    table("95 % bounds of the other estimators, worst tau, 500 trials", ["Noise", *names], rows)


def _holes(case):
    cells = long_taus.with_holes(*case, 200, PUBLISHED).values()
    mean = max((cell[0] - 1 for cell in cells), key=abs)
    return f"{100 * mean:+.0f}, {100 * min(cell[1] for cell in cells):.0f}"


def holes(run):
    rows = [
        [noise, *run(_holes, [(alpha, *loss) for loss in long_taus.LOSSES.values()])]
        for noise, alpha in PURE_NOISES.items()
    ]
    table("Holes in frequency, 200 trials", ["Noise", *long_taus.LOSSES], rows)


def _thinning(alpha):
    errors = long_taus.thinning_errors(alpha, "phase", PUBLISHED)
    names = dict.fromkeys(name for name, _ in errors)
    return {name: max(error for (key, _), error in errors.items() if key == name) for name in names}


def thinning(run):
    results = list(run(_thinning, PURE_NOISES.values()))
    rows = [
        [noise, *(f"{error:.2f}" for error in row.values())]
        for noise, row in zip(PURE_NOISES, results, strict=True)
    ]
    table("Thinned less exact, in error bars, worst tau", ["Noise", *results[0]], rows)


def groups(run):
    rows = [
        [f"{tau:g} s", f"{100 * error:.1f}", *_percent(shares)]
        for tau, (error, *shares) in diagnosis.recovery(60, PUBLISHED).items()
    ]
    table("Five clocks, 60 trials", ["Tau", "Worst error", "95 % bounds hold", "Resolved"], rows)
    seeds = range(PUBLISHED, PUBLISHED + 100)
    for fault in diagnosis.GROUP_ALERTS:
        right = sum(run(partial(diagnosis.blames_rightly, fault), seeds))
        print(f"\n{fault}: the culprit alone is named in {right} of {len(seeds)}", flush=True)
    galileo = diagnosis.galileo_clocks()
    culprits = [None, "reference", *galileo]
    named = run(partial(diagnosis.named_among_galileo, galileo), culprits, seeds)
    rows = [[clock, " ".join(sorted(names))] for clock, names in zip(culprits, named, strict=True)]
    table("Galileo", ["Noise added to", "Named"], rows)


def sensors(run):
    noises = {name: alpha for name, alpha in PURE_NOISES.items() if alpha <= 0}
    shares = run(partial(diagnosis.sensors, trials=200, seed=PUBLISHED), noises.values())
    headings = ["Within 5 %", "Lag within 20 %", "Within two uncertainties", "Unrelated, claimed"]
    rows = [
        [noise, *(f"{100 * share:.1f}" for share in row)]
        for noise, row in zip(noises, shares, strict=True)
    ]
    table("Sensors, 200 trials", ["Noise", *headings], rows)


def two_sensors(run):
    found = np.array(list(run(diagnosis.fast_and_slow, range(PUBLISHED, PUBLISHED + 100))))
    errors, uncertainties = np.abs(found[..., 0] - 1), found[..., 1]
    names = "Supply, alone", "Room, alone", "Supply, together", "Room, together"
    columns = (
        np.median(errors, 0),
        np.median(uncertainties, 0),
        np.mean(errors < 2 * uncertainties, 0),
    )
    rows = [
        [name, *(f"{100 * x:.1f}" for x in row)] for name, *row in zip(names, *columns, strict=True)
    ]
    headings = ["Sensor", "Median error", "Median uncertainty", "Within two uncertainties"]
    table("A fast and a slow sensor, 100 trials", headings, rows)


def ageing(run):
    rows, seeds = [], range(PUBLISHED, PUBLISHED + 400)
    for name, alpha in PURE_NOISES.items():
        shares = np.mean(list(run(partial(changing_clocks.steady, alpha), seeds)), axis=0)
        rows.append([name, *(f"{100 * share:.1f}" for share in shares)])
    headings = ["Noise", "Called logarithmic", "Given a warm-up", "Drift within two uncertainties"]
    table("Steady clocks, 400 trials", headings, rows)
    rows = []
    for name, power in {"1/t": 1, "1/sqrt(t)": 0.5, "In between": None}.items():
        found = np.array(list(run(partial(changing_clocks.ageing, power), seeds)))
        rows.append(
            [name, *_percent(found[:, :3].mean(axis=0)), *_percent(np.median(found[:, 3:], 0))]
        )
    headings = ["Rate", "Called logarithmic", "Drift held", "Projection held"]
    table("Ageing, 400 trials", [*headings, "Drift's uncertainty", "Projection's"], rows)


def _holdover_row(name, scores):
    cells = (f"{error:.2f}, {100 * held:.0f}, {width:.1f}" for _, error, held, width in scores)
    return [name, min(count for count, *_ in scores), *cells]


def holdover(run):
    rows, seeds = [], range(PUBLISHED, PUBLISHED + 400)
    for name, alpha in PURE_NOISES.items():
        errors, uncertainties, ideal = np.transpose(
            list(run(partial(changing_clocks.pure, alpha), seeds))
        )
        growth, held = (
            np.sqrt((errors**2).sum(1) / (ideal**2).sum(1)),
            np.mean(errors < 2 * uncertainties, 1),
        )
        rows.append([name, *(f"{a:.2f}, {100 * b:.0f}" for a, b in zip(growth, held, strict=True))])
    table(
        "Holdover, 400 trials", ["Noise", *(f"{s} s" for s in changing_clocks.PURE_HORIZONS)], rows
    )
    rows = []
    for name in changing_clocks.SIMULATED:
        errors = np.array(list(run(partial(changing_clocks.simulated, name), seeds)))
        rows.append(_holdover_row(name, [changing_clocks.scores(errors[:, k]) for k in (0, 1)]))
    table("Holdover on clocks that change", ["Clock", "Forecasts", "10 min", "1 h"], rows)
    names = ["ocxo", "resonator", *recordings.OBSERVATORIES]
    results = zip(names, run(changing_clocks.recorded, names), strict=True)
    rows = [_holdover_row(name, list(scores.values())) for name, scores in results]
    table("Holdover on recordings", ["Clock", "Forecasts", "Short", "Middle", "Long"], rows)


ON_POWER_LAWS = coverage, onset, identification, drift, starts, alerts, quality, paper, others
ON_REAL_CLOCKS = real_alerts, bad_pasts, quiet, hours, cycles, lines, real_trends
ON_CHANGING_CLOCKS = sensors, two_sensors, ageing, holdover
OVER_A_YEAR = losses, holes, thinning
STUDIES = {
    study.__name__: study
    for study in (*ON_POWER_LAWS, *ON_REAL_CLOCKS, *OVER_A_YEAR, groups, *ON_CHANGING_CLOCKS)
}

if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        for name in sys.argv[1:] or STUDIES:
            STUDIES[name](pool.map)
