"""With JAX's persistent cache, set up as the manual says, a second process compiles nothing."""

import os
import re
import subprocess
import sys

from tests.support import ROOT

_ANALYSIS = """
import jax, jaxcausal as jc

events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
fit = jc.estimate({"y": list(range(50))}, lambda s: {"mean": s.mean(s["y"])})
fit.transform(lambda e: {"twice": 2 * e["mean"]}).bootstrap(20).summary()
print(events.count("cache_hits"), events.count("cache_misses"))
"""


def test_a_second_process_compiles_nothing(tmp_path):
    settings = dict(re.findall(r"export (JAX_\w+)=(\S+)", (ROOT / "docs/devices.md").read_text()))
    assert "JAX_COMPILATION_CACHE_DIR" in settings
    settings["JAX_COMPILATION_CACHE_DIR"] = str(tmp_path)

    def hits_and_misses():
        command, environment = [sys.executable, "-c", _ANALYSIS], os.environ | settings
        printed = subprocess.check_output(command, env=environment, cwd=ROOT, timeout=300)
        return tuple(map(int, printed.split()))

    first = hits_and_misses()
    assert first[1] >= 4
    assert hits_and_misses() == (sum(first), 0)
