"""Prints the table of docs/performance.md. Name benchmarks to run only those."""

import sys

from benchmarks import channels, fleets, last_release, numerics, service

BENCHMARKS = {
    benchmark.__name__: benchmark
    for benchmark in (
        numerics.streaming,
        numerics.window_length,
        numerics.whole_records,
        numerics.mtie_and_pdev,
        numerics.totals_and_theo,
        numerics.reading,
        numerics.real_files,
        numerics.rinex,
        service.mqtt,
        service.scrape,
        channels.replay,
        channels.group,
        channels.fast_counter,
        fleets.fleets,
        last_release.against_the_release,
        last_release.bytes_written,
        fleets.thousand,
        fleets.long_windows,
        numerics.paper_tables,
    )
}

print("| Work | Measured | Ratio | Target |\n| --- | --- | --- | --- |")
for name in sys.argv[1:] or BENCHMARKS:
    for row in BENCHMARKS[name]():
        target = row.target if row.met else f"**{row.target} (missed)**"
        print(f"| {row.work} | {row.measured} | {row.result} | {target} |", flush=True)
