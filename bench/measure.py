"""Measures one job in this process, and prints the figures as a last line of JSON.

python -m bench.measure MODULE POSITION ROWS_FACTOR REPLICATES_FACTOR with|without
"""

import importlib
import json
import resource
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from .job import Job, Peer

_REPEATS = 3
_REPEAT_WITHIN = 6.0  # seconds; a longer run is steady enough to be timed once


def timed(function: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = function()
    return time.perf_counter() - began, result


def steady(function: Callable[[], Any]) -> tuple[float, Any]:
    """The median time of up to three runs, and the result."""
    seconds, result = timed(function)
    more = [timed(function)[0] for _ in range(_REPEATS - 1 if seconds < _REPEAT_WITHIN else 0)]
    return statistics.median([seconds, *more]), result


def peak_megabytes() -> float:
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def compare(peer: Peer) -> dict[str, Any]:
    """A peer's time per replicate, with its BLAS threads set the way that suits it best."""
    from threadpoolctl import threadpool_limits

    times = []
    for threads in (None, 1):
        with threadpool_limits(threads):
            seconds, answers = steady(peer.run) if not peer.seconds else timed(peer.run)
        times.append((peer.seconds() if peer.seconds else seconds) / len(answers))
    ours, theirs = np.asarray(peer.expected, float), np.asarray(answers, float)
    np.testing.assert_array_equal(np.isnan(ours), np.isnan(theirs), err_msg=peer.name)
    gap = float(np.nanmax(np.abs(ours - theirs) / np.maximum(np.abs(ours), 1)))
    if not gap <= peer.tolerance:
        raise AssertionError(f"{peer.name} differs by {gap:.2g}, more than {peer.tolerance:g}.")
    return {"name": peer.name, "seconds": min(times), "gap": gap, "target": peer.target}


def measure(kind: type[Job], rows: int, replicates: int, peers: bool) -> dict[str, Any]:
    job = kind(rows)
    figures: dict[str, Any] = {"title": job.title, "rows": rows, "replicates": replicates}
    figures["first"], figures["again"] = timed(job.first)[0], steady(job.first)[0]
    seconds = figures["again"]
    if replicates:
        figures["compile"] = max(timed(lambda: job.run(2))[0] - timed(lambda: job.run(2))[0], 0)
        if peers:
            figures["tenth"] = steady(lambda: job.run(replicates // 10))[0], peak_megabytes()
        total, failed = steady(lambda: job.run(replicates))
        seconds = total / replicates
        figures |= {"total": total, "failed": int(failed)}
    figures |= {"seconds": seconds, "megabytes": peak_megabytes()}
    figures["peers"] = [compare(peer) for peer in job.peers()] if peers else []
    figures["notes"] = job.notes(seconds) if peers else []
    return figures


if __name__ == "__main__":
    module, position, more_rows, more_replicates, peers = sys.argv[1:]
    kind = importlib.import_module(f"bench.speed.{module}").JOBS[int(position)]
    sizes = kind.rows * int(more_rows), int(kind.replicates * float(more_replicates))
    print(json.dumps(measure(kind, *sizes, peers == "with")))
