"""A user's bootstrap and simulation, run by the tests in processes with other devices."""

import sys
from pathlib import Path

import jax
import numpy as np

import jaxcausal as jc


def draws():
    data = jc.simulate.instrumented_cohort(400).data
    boot = jc.regression(data, "event ~ exposure + instrument").bootstrap(1100)
    trials = jc.PlaceboDesign(8).simulate(1100, method="working", efficacy_interval="log")
    return np.append(boot.draws, trials["estimate"])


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
    np.savez(Path(folder) / f"{jax.process_index()}", draws=draws(), devices=jax.device_count())
