"""Runs the benchmarks beside their peers, and prints Markdown tables."""

import argparse
import importlib
import json
import os
import pkgutil
import platform
import subprocess
import sys
from collections.abc import Sequence
from typing import Any

import pandas as pd

from . import coverage, speed, validation
from .tables import show

_DEVICES = (
    "import jax; d = jax.devices(); print(f'jax {jax.__version__}, {len(d)} x {d[0].device_kind}')"
)


def python(*arguments: str) -> str:
    """The last line that a fresh Python prints, with no compilation cached from before."""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, *arguments]
    done = subprocess.run(command, env=environment, stdout=subprocess.PIPE, text=True, check=True)
    return done.stdout.splitlines()[-1]


def measure(name: str, position: int, rows: int, replicates: float, peers: str) -> dict[str, Any]:
    arguments = map(str, (name, position, rows, replicates, peers))
    figures = json.loads(python("-m", "bench.measure", *arguments))
    print(f"measured: {figures['title']}, {figures['rows']:,} rows", file=sys.stderr)
    return figures


def own_row(figures: dict[str, Any]) -> dict[str, Any]:
    replicated = figures["replicates"] > 0
    return {
        "Job": figures["title"],
        "Size": figures["rows"],
        "First summary (s)": figures["first"],
        "Refit (s)": figures["again"],
        "Compiling replicates (s)": figures.get("compile", ""),
        "Replicates": figures["replicates"] or "",
        "ms each": 1e3 * figures["seconds"] if replicated else "",
        "Failed": figures.get("failed", ""),
        "Peak MB": round(figures["megabytes"]),
    }


def peer_rows(figures: dict[str, Any]) -> list[dict[str, Any]]:
    rows = []
    for peer in figures["peers"]:
        ratio, target = peer["seconds"] / figures["seconds"], peer["target"]
        rows.append(
            {
                "Job": figures["title"],
                "Peer": peer["name"],
                "Peer's ms": 1e3 * peer["seconds"],
                "Our ms": 1e3 * figures["seconds"],
                "Times as fast": ratio,
                "Target": f"{target:g}{'' if ratio >= target else ', MISSED'}" if target else "",
                "Largest difference": f"{peer['gap']:.0e}",
            }
        )
    return rows


def growth_row(name: str, position: int, usual: dict[str, Any]) -> dict[str, Any]:
    """Ten times the rows (on fewer replicates), and a tenth of the replicates against them all."""
    large, (seconds, megabytes) = measure(name, position, 10, 0.05, "without"), usual["tenth"]
    return {
        "Job": usual["title"],
        "10 x rows: first summary (s)": large["first"],
        "time each, relative": large["seconds"] / usual["seconds"],
        "peak MB": round(large["megabytes"]),
        "10 x replicates: total time, relative": usual["total"] / seconds,
        "peak memory, relative": usual["megabytes"] / megabytes,
    }


def run_speed(names: Sequence[str], growth: bool) -> None:
    print(f"{python('-c', _DEVICES)}; {os.cpu_count()} cores; Python {platform.python_version()}")
    for name in names:
        kinds = importlib.import_module(f"bench.speed.{name}").JOBS
        jobs = [measure(name, position, 1, 1, "with") for position in range(len(kinds))]
        show(f"{name}: jaxcausal", pd.DataFrame(map(own_row, jobs)))
        if peers := [row for figures in jobs for row in peer_rows(figures)]:
            show(f"{name}: beside its peers", pd.DataFrame(peers))
        print(*(f"\n{note}" for figures in jobs for note in figures["notes"]), flush=True)
        if growth and jobs[0]["replicates"]:
            show(f"{name}: growth", pd.DataFrame([growth_row(name, 0, jobs[0])]))


def run_coverage(names: Sequence[str], share: float) -> None:
    rows = []
    for name in names:
        for row in importlib.import_module(f"bench.coverage.{name}").rows(
            max(int(1000 * share), 2)
        ):
            print("measured:", *row.values(), sep=" | ", file=sys.stderr, flush=True)
            rows.append(row)
    show("Coverage of the causal truth by 95% intervals", pd.DataFrame(rows))


def main() -> None:
    parser = argparse.ArgumentParser("python -m bench", description=__doc__)
    parser.add_argument("names", nargs="*", help="benchmarks to run; by default all")
    parser.add_argument("--no-growth", action="store_true", help="skip the tenfold sizes")
    parser.add_argument("--validation", action="store_true", help="redo the papers' simulations")
    parser.add_argument("--coverage", action="store_true", help="simulate the intervals' coverage")
    parser.add_argument("--share", type=float, default=1.0, help="of the simulated data sets")
    options = parser.parse_args()
    package = coverage if options.coverage else validation if options.validation else speed
    known = [module.name for module in pkgutil.iter_modules(package.__path__)]
    for name in set(options.names) - set(known):
        parser.error(f"{name!r} is not one of {', '.join(known)}")
    if options.coverage:
        run_coverage(options.names or known, options.share)
    elif options.validation:
        for name in options.names or known:
            importlib.import_module(f"bench.validation.{name}").main(options.share)
    else:
        run_speed(options.names or known, not options.no_growth)


if __name__ == "__main__":
    main()
