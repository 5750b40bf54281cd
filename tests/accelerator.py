"""Tracing what an accelerator would get, to run it on the CPU or to read its CUDA lowering."""

from contextlib import contextmanager
from unittest import mock

import jax

_accelerated = jax.make_user_context(False)  # keeps JAX from reusing what it traced for the CPU


@contextmanager
def as_on_a_gpu():
    with _accelerated(True), mock.patch.object(jax, "default_backend", return_value="gpu"):
        yield


def for_cuda(jitted, *arguments):
    return jitted.trace(*arguments).lower(lowering_platforms=("cuda",)).compiler_ir()


def _within(operation, functions, seen):
    """The operations at any depth, and those of the functions that they call."""
    for region in operation.regions:
        for block in region:
            for inner in block:
                yield inner.operation
                yield from _within(inner.operation, functions, seen)
    if operation.name == "func.call" and (name := operation.attributes["callee"].value) not in seen:
        seen.add(name)
        yield from _within(functions[name], functions, seen)


def loops(module):
    """For each loop, what can set its number of trips.

    That is the whole numbers that its condition holds, as a counted loop's does; and the lengths of
    the axes from which it takes one place at a time, as it must if it visits them in turn.
    """
    functions = {each.name.value: each.operation for each in module.body if hasattr(each, "type")}
    found = []
    for loop in _within(module.operation, functions, set(functions)):
        if loop.name == "stablehlo.while":
            found.append((_bounds(loop), _axes_stepped(_within(loop, functions, set()))))
    return sorted(found)


def _bounds(loop):
    condition, bounds = loop.regions[0].blocks[0], set()
    arguments = list(condition.arguments)
    for operation in condition:
        for value in operation.operands:
            maker = (loop.operands[arguments.index(value)] if value in arguments else value).owner
            if getattr(getattr(maker, "operation", None), "name", "") == "stablehlo.constant":
                constant = maker.attributes["value"]
                if constant.is_splat and str(constant.type.element_type) in ("i32", "i64"):
                    bounds.add(constant.get_splat_value().value)
    return sorted(bounds)


def _axes_stepped(operations):
    lengths = set()
    for operation in operations:
        one_place = operation.name == "stablehlo.gather" and operation.operands[1].type.rank <= 1
        if one_place or operation.name == "stablehlo.dynamic_slice":
            whole, part = operation.operands[0].type.shape, operation.attributes["slice_sizes"]
            lengths |= {length for length, taken in zip(whole, part, strict=True) if taken < length}
    return sorted(lengths)


def loose_products(module):
    """The float32 products that a GPU may round to TF32."""
    lines = [line for line in str(module).splitlines() if "dot_general" in line]
    return [line for line in lines if "f32>" in line and "HIGHEST" not in line]
