"""Imports point one way, and the public surface keeps what it has promised."""

import ast
import inspect
from pathlib import Path

import pytest

import jaxcausal as jc

PACKAGE = Path(jc.__file__).parent
SURFACE = Path(__file__).with_name("public_surface.txt")
LAYERS = ["methods", "compose", "inference", "models", "frames", "solvers", "runtime"]
BARRED = {layer: {*LAYERS[:place], "simulate"} for place, layer in enumerate(LAYERS) if place}
BARRED["inference"] |= {"frames"}
BARRED["solvers"] |= {"pandas"}
BARRED["runtime"] |= {"pandas"}


def imports(path):
    """The packages that a module imports: ours by their first name below jaxcausal."""
    found = set()
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            found |= {alias.name.split(".")[0] for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and node.module:
            parents = path.relative_to(PACKAGE).parts[: -node.level] if node.level else ()
            found.add((*parents, *node.module.split("."))[0])
    return found


@pytest.mark.parametrize("layer", BARRED)
def test_imports_point_one_way(layer):
    modules = {path: imports(path) for path in (PACKAGE / layer).rglob("*.py")}
    assert len(modules) > 1
    assert {name for name, used in modules.items() if used & BARRED[layer]} == set()


def test_only_the_solvers_import_jaxopt():
    assert {p.parent.name for p in PACKAGE.rglob("*.py") if "jaxopt" in imports(p)} == {"solvers"}


def _described(name, value):
    """A name; and for a function each argument, with its position and default if it has them."""
    yield name
    if inspect.isfunction(value):
        for place, p in enumerate(inspect.signature(value).parameters.values()):
            position = f"{place}:" if p.kind == p.POSITIONAL_OR_KEYWORD else ""
            default = "" if p.default is p.empty else f"={p.default!r}"
            if p.name != "self":
                yield f"{position}{p.name}{default}"


def surface():
    """A line for each public name. To record an addition, run this file as a module."""
    for module in (jc, jc.simulate, jc.datasets):
        for short in module.__all__:
            name, value = f"{module.__name__}.{short}", getattr(module, short)
            result = inspect.isclass(value) and hasattr(value, "_page")  # users construct none
            made = vars(value).get("__init__") if inspect.isclass(value) else value
            made = None if result or value in (jc.Status, jc.Sample, jc.Model) else made
            yield " ".join(_described(name, made))
            for owner in value.__mro__ if inspect.isclass(value) else ():
                if owner is value or (
                    owner.__module__.startswith("jaxcausal") and owner.__name__ not in jc.__all__
                ):
                    for key, member in sorted(vars(owner).items()):
                        if not key.startswith("_"):
                            yield " ".join(_described(f"{name}.{key}", member))


def test_the_public_surface_is_the_recorded_one():
    """Nothing recorded may be removed or changed: programs are written against it."""
    assert list(surface()) == SURFACE.read_text().splitlines()


if __name__ == "__main__":
    SURFACE.write_text("\n".join(surface()) + "\n")
