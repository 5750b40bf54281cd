import os
import signal
import socket
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxcausal as jc
from jaxcausal.runtime import runner
from tests.accelerator import as_on_a_gpu
from tests.inference import devices
from tests.support import compilations


def double(_, index):
    return 2 * index


def test_chunks_follow_the_devices_memory():
    class Device:
        def __init__(self, size):
            self.memory_stats = lambda: {"bytes_limit": size}

    budgets = [runner.memory_budget(Device(gigabytes << 30)) for gigabytes in (4, 16)]
    assert [runner.lanes_per_device(1 << 20, budget, "gpu") for budget in budgets] == [128, 512]
    assert runner.lanes_per_device(1 << 40, budgets[0], "gpu") == 1


@pytest.mark.parametrize("devices", [1, 4, 8])
@pytest.mark.parametrize("count", [8, 100, 2000, 4100, 100_000])
def test_an_accelerators_chunks_waste_few_lanes(count, devices):
    with as_on_a_gpu():
        lanes = runner.evened(4096, count, devices)
    chunks = -(-count // (lanes * devices))
    assert chunks == -(-count // (4096 * devices))
    assert chunks * lanes * devices <= 1.25 * count


def test_any_count_shares_a_compilation_on_one_cpu(fit):
    fit.bootstrap(3)
    with compilations() as seen:
        fit.bootstrap(700)
    assert seen == []


def wrapped(cause):
    error = RuntimeError("The computation failed")
    error.__cause__ = cause
    return error


@pytest.mark.parametrize(
    "error",
    [
        jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory"),
        ValueError("RESOURCE_EXHAUSTED: Error preparing computation"),
        jax.errors.JaxRuntimeError("INTERNAL: CUBLAS_STATUS_ALLOC_FAILED"),
        RuntimeError("CUDA_ERROR_OUT_OF_MEMORY"),
        OSError(12, "Cannot allocate memory"),
        wrapped(MemoryError()),
    ],
    ids=repr,
)
def test_chunks_shrink_when_an_allocation_fails(error):
    sizes = []

    def inputs(indices):
        sizes.append(len(indices))
        if len(indices) > 16 and indices[0] > 100:
            raise error
        return indices

    stages = [runner.Stage(double, ())]
    result = runner.run_lanes(stages, 300, footprint=1, inputs=inputs, chunk_size=64)
    assert_array_equal(result, 2 * np.arange(300))
    assert (sizes[0], sizes[-1]) == (64, 16)


def test_another_error_is_raised_at_once():
    inputs = mock.Mock(side_effect=ValueError("No such column"))
    with pytest.raises(ValueError, match="No such column"):
        runner.run_lanes([runner.Stage(double, ())], 300, footprint=1, inputs=inputs)
    assert inputs.call_count == 1


def test_ctrl_c_hands_back_the_finished_replicates(fit, monkeypatch):
    whole, place, calls = fit.bootstrap(3000).draws, runner._place, iter(range(10**9))

    def interrupting(*args):
        if next(calls) == 10:
            # Not raise_signal: a process started in the background ignores SIGINT.
            signal.default_int_handler(signal.SIGINT, None)
        return place(*args)

    monkeypatch.setattr(runner, "_place", interrupting)
    with pytest.warns(jc.EstimationWarning, match="Interrupted"):
        part = fit.bootstrap(100_000_000).draws
    assert 0 < len(part) < 3000
    assert_array_equal(part, whole[: len(part)])


def launch(folder, count, *arguments):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": str(count), "JAX_PLATFORMS": "cpu"}
    command = [sys.executable, Path(devices.__file__), folder, *map(str, arguments)]
    return subprocess.Popen(command, env=environment)


def assert_same_draws(processes, folder, count):
    try:
        expected = devices.draws()
        assert [process.wait(240) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()
    for number in range(len(processes)):
        with np.load(folder / f"{number}.npz") as stored:
            assert stored["devices"] == count
            assert_allclose(stored["draws"], expected, rtol=1e-9)
            assert stored["busy"] == count


def test_several_devices_give_the_same_draws(tmp_path):
    assert_same_draws([launch(tmp_path, 3)], tmp_path, 3)
    with np.load(tmp_path / "0.npz") as stored:
        assert stored["under_default_device"].tolist() == [2]


def test_two_processes_on_loopback_give_the_same_draws(tmp_path):
    """The second has less memory, so they must first agree on their chunks."""
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    assert_same_draws([launch(tmp_path, 2, port, number) for number in (0, 1)], tmp_path, 4)
