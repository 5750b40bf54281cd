"""A user's bootstrap and simulation, run by the tests in processes with other devices."""

import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import jaxcausal as jc
from jaxcausal.runtime import runner


def draws():
    data = jc.simulate.instrumented_cohort(400).data
    boot = jc.regression(data, "event ~ exposure + instrument").bootstrap(1100)
    trials = jc.PlaceboDesign(8).simulate(1100, method="working", efficacy_interval="log")
    return np.append(boot.draws, trials["estimate"])


def place(_, index):
    return jax.lax.axis_index("lanes")


def busy():
    """How many devices get some of a few lanes."""
    return len(set(runner.run_lanes([runner.Stage(place, ())], 60, footprint=1)))


def under_default_device():
    """The devices on which anything is placed."""
    used, put = set(), runner._place

    def watched(tree, mesh, spec):
        used.update(device.id for device in mesh.devices)
        return put(tree, mesh, spec)

    with jax.default_device(jax.local_devices()[-1]), mock.patch.object(runner, "_place", watched):
        busy()
    return sorted(used)


if __name__ == "__main__":
    folder, *cluster = sys.argv[1:]
    if cluster:
        address = f"127.0.0.1:{cluster[0]}"
        jax.distributed.initialize(
            address,
            2,
            int(cluster[1]),
            coordinator_bind_address=address,
            cluster_detection_method="deactivate",
        )
        if jax.process_index():
            runner._CPU_BYTES = 1 << 20
    np.savez(
        Path(folder) / f"{jax.process_index()}",
        draws=draws(),
        devices=jax.device_count(),
        busy=busy(),
        under_default_device=under_default_device(),
    )
