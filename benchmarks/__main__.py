"""Run the speed benchmarks, or those named, and print one table. Exit with 1 if one fails or misses a target."""

import argparse
import sys
import traceback
from importlib import import_module

from benchmarks.baseline import NoBaselineError
from benchmarks.real_chains import NoRealQuotesError
from benchmarks.table import Row, show

DEFAULT = [
    "fit_speed",
    "american",
    "memory",
    "late_quotes",
    "first_fit",
    "replay_day",
    "replay_stream",
    "large_file",
    "tick_history",
    "scaling",
    "throughput",
    "latency",
    "two_instances",
    "live_feed",
    "live_state",
    "surface_speed",
    "dashboards",
]
ON_REQUEST = ["soak", "growth", "calibration", "books", "rules", "surface_accuracy", "surface_measures"]


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(DEFAULT + ON_REQUEST)}")
    names = parser.parse_args().names or DEFAULT
    if unknown := set(names) - {*DEFAULT, *ON_REQUEST}:
        parser.error(f"no benchmark is named {min(unknown)}")
    rows: list[Row] = []
    for name in names:
        print(f"Running {name}", file=sys.stderr, flush=True)
        try:
            rows += import_module(f"benchmarks.{name}").measure()
        except (NoBaselineError, NoRealQuotesError) as error:
            rows.append(Row(name, f"not run: {error}"))
        except Exception as error:
            # The set takes half an hour, so one failure must not cost the other figures.
            traceback.print_exc()
            rows.append(Row(name, f"failed with {type(error).__name__}; its traceback is above", met=False))
    show(rows)
    return int(any(row.met is not None and not row.met for row in rows))


if __name__ == "__main__":
    sys.exit(main())
