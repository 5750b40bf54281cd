"""Many independent lanes (replicates, simulated trials), in chunks of one shape on all devices."""

import functools
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from tqdm.auto import tqdm

from ..errors import warn

_CPU_BYTES = 768 << 20  # the most that one chunk may take of the host's memory
_CACHE_BYTES = 32 << 20  # on a CPU, chunks that stay near the cache are the fastest
_CPU_LANES = (64, 256)  # fewer waste the matrix products; more gain nothing
_ACCELERATOR_LANES = 4096
_QUIET_SECONDS = 2.0  # a run that ends sooner shows no progress bar
_LANES, _WHOLE = PartitionSpec("lanes"), PartitionSpec()


class Stage(NamedTuple):
    """`function(shared, x)` for one lane. It is compiled once, so define it at module level."""

    function: Callable[[Any, Any], Any]
    shared: Any


def run_lanes(
    stages: Sequence[Stage],
    count: int,
    *,
    footprint: int,
    inputs: Callable[[np.ndarray], Any] = np.asarray,
    chunk_size: int | None = None,
    progress: bool | None = None,
    noun: str = "replicates",
) -> Any:
    """Pass lanes 0 to `count - 1` through the stages; return the outputs stacked, on the host.

    The first stage gets the lane's index, or its row of `inputs(indices)`. `footprint` is about
    how many numbers a lane holds at a time. After Ctrl-C the finished lanes come back, with a
    warning.
    """
    mesh = Mesh(np.array(jax.devices()), ("lanes",))
    budget = memory_budget(jax.local_devices()[0])
    lanes = chunk_size or lanes_per_device(footprint, budget, jax.default_backend())
    finished: list[Any] = []
    done, bar = 0, None
    try:
        with jax.enable_x64():
            while done < count:
                try:
                    launch, lanes = _compile(stages, inputs, mesh, lanes, budget)
                    began = time.monotonic()
                    for piece, end in _chunks(launch, done, count, lanes * mesh.size):
                        finished.append(piece)
                        done = end
                        slow = progress is None and time.monotonic() - began > _QUIET_SECONDS
                        if bar is None and (progress or (slow and done < count)):
                            bar = _progress_bar(count, done, noun, progress)
                        if bar is not None:
                            bar.update(done - bar.n)
                except (jax.errors.JaxRuntimeError, MemoryError) as error:
                    # Hosts run in step, so one cannot change its chunks alone.
                    if not _out_of_memory(error) or lanes == 1 or jax.process_count() > 1:
                        raise
                    lanes //= 2
    except KeyboardInterrupt:
        if not done:
            raise
        warn(f"Interrupted: the result holds the first {done:,} of {count:,} {noun}.")
    finally:
        if bar is not None:
            bar.close()
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:done], *finished)


def memory_budget(device: Any) -> int:
    """The bytes that one chunk may take on a device."""
    limit = (device.memory_stats() or {}).get("bytes_limit")
    return limit // 4 if limit else _CPU_BYTES // jax.local_device_count()


def lanes_per_device(footprint: int, budget: int, platform: str) -> int:
    """A power of two. It ignores the number of lanes, so that any number shares a compilation."""
    size = 8 * max(footprint, 1)
    best = np.clip(_CACHE_BYTES // size, *_CPU_LANES) if platform == "cpu" else _ACCELERATOR_LANES
    return 1 << max(int(min(best, budget // size)).bit_length() - 1, 0)


def _progress_bar(count: int, done: int, noun: str, progress: bool | None) -> Any:
    quiet = jax.process_index() > 0
    return tqdm(total=count, initial=done, unit=f" {noun}", leave=bool(progress), disable=quiet)


def _out_of_memory(error: Exception) -> bool:
    text = str(error).lower()
    return isinstance(error, MemoryError) or "resource_exhausted" in text or "out of memory" in text


def _chunks(launch: Callable[[np.ndarray], Any], start: int, count: int, size: int) -> Any:
    """Each chunk's outputs and where it ends. Later ones run while it is fetched.

    One chunk's small operations leave a CPU's cores idle, so there two run side by side. Several
    devices must be given their chunks in order.
    """

    def begin(first: int) -> Any:
        with jax.enable_x64():
            return launch(np.minimum(np.arange(first, first + size), count - 1))

    def fetch(outputs: Any) -> Any:
        return jax.tree.map(lambda x: np.asarray(x.addressable_data(0)), outputs)

    side_by_side = jax.default_backend() == "cpu" and jax.device_count() == 1
    threads, running = ThreadPoolExecutor(2), deque[Callable[[], Any]]()
    firsts = iter(range(start, count, size))
    try:
        for end in range(start + size, count + size, size):
            for first in islice(firsts, 2 + side_by_side - len(running)):
                if side_by_side:
                    running.append(threads.submit(lambda at: fetch(begin(at)), first).result)
                else:
                    running.append(functools.partial(fetch, begin(first)))
            yield running.popleft()(), min(end, count)
    finally:
        threads.shutdown(wait=False, cancel_futures=True)


def _compile(
    stages: Sequence[Stage],
    inputs: Callable[[np.ndarray], Any],
    mesh: Mesh,
    lanes: int,
    budget: int,
) -> tuple[Callable[[np.ndarray], Any], int]:
    """A function from a chunk's indices to its outputs, with fewer lanes if they need too much."""
    programs = []
    x = _place(inputs(np.zeros(lanes * mesh.size, int)), mesh, _LANES)
    for number, stage in enumerate(stages, 1):
        program, arrays = chunk_program(stage, mesh, gather=number == len(stages))
        arrays = _place(arrays, mesh, _WHOLE)
        compiled = program.lower(arrays, x).compile()
        memory = compiled.memory_analysis()
        excess = 0 if memory is None else memory.temp_size_in_bytes // budget
        if excess and lanes > 1:
            return _compile(stages, inputs, mesh, max(lanes >> excess.bit_length(), 1), budget)
        programs.append(functools.partial(compiled, arrays))
        x = compiled.out_info

    def launch(indices: np.ndarray) -> Any:
        return functools.reduce(lambda x, f: f(x), programs, _place(inputs(indices), mesh, _LANES))

    return launch, lanes


def _place(tree: Any, mesh: Mesh, spec: PartitionSpec) -> Any:
    """Arrays that every host holds in full, laid out over the devices."""
    sharding = NamedSharding(mesh, spec)
    return jax.tree.map(
        lambda x: jax.make_array_from_callback(np.shape(x), sharding, np.asarray(x).__getitem__),
        tree,
    )


def chunk_program(stage: Stage, mesh: Mesh, *, gather: bool) -> tuple[Any, list[Any]]:
    """A stage as a jitted function of its arrays and a chunk of lanes; and those arrays."""
    leaves, structure = jax.tree.flatten(stage.shared)
    static = tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves)
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    return _program(stage.function, structure, static, mesh, gather), arrays


@functools.lru_cache(maxsize=256)
def _program(function: Callable, structure: Any, static: tuple, mesh: Mesh, gather: bool) -> Any:
    def chunk(arrays: list[Any], xs: Any) -> Any:
        shared = structure.unflatten(
            s if a is None else a for a, s in zip(arrays, static, strict=True)
        )
        return jax.vmap(lambda x: function(shared, x))(xs)

    # Each device runs its own loops, so that a slow lane holds up no other device's steps.
    sharded = jax.shard_map(
        chunk, mesh=mesh, in_specs=(_WHOLE, _LANES), out_specs=_LANES, check_vma=False
    )
    return jax.jit(sharded, out_shardings=NamedSharding(mesh, _WHOLE if gather else _LANES))
