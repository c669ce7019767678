"""Imports point one way, and the pure layers do no input or output."""

import ast
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest

import despd_stream

PACKAGE = Path(despd_stream.__file__).parent
# A module may import its own part of the package, and parts in earlier layers.
LAYERS = [
    {"errors", "numba_internals"},
    {"jit", "processes", "text"},
    {"measures"},
    {"estimator", "market"},
    {"messages"},
    {"config"},
    {"surface"},
    {"tracking"},
    {"pipeline"},
    {"sources", "store", "notify"},
    {"views"},
    {"monitoring", "subscription"},
    {"service"},
    {"standalone"},
    {"cli"},
    {"__init__", "__main__"},
]
RANK = {part: rank for rank, layer in enumerate(LAYERS) for part in layer}
CLIENTS = {"aiokafka", "redis", "prometheus_client", "httpx", "starlette", "uvicorn", "polars", "typer", "rich"}
INPUT_AND_OUTPUT = CLIENTS | {"asyncio", "logging", "os", "pathlib", "socket", "subprocess", "threading"}
MODULES = sorted(path.relative_to(PACKAGE).as_posix() for path in PACKAGE.rglob("*.py"))


def imports(module):
    for node in ast.walk(ast.parse((PACKAGE / module).read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{module} has a relative import"
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def part_of(module):
    return module.removesuffix(".py").split("/")[0]


def test_no_module_imports_a_later_layer():
    wrong = [
        f"{module} imports {'.'.join(name)}"
        for module in MODULES
        for name in imports(module)
        if name[0] == "despd_stream" and name[1] != part_of(module)
        if RANK.get(name[1], len(LAYERS)) >= RANK[part_of(module)]
    ]
    assert wrong == []


@pytest.mark.parametrize(
    ("part", "barred"),
    [
        *((part, INPUT_AND_OUTPUT) for part in ("measures", "estimator", "market", "messages", "tracking")),
        ("surface", INPUT_AND_OUTPUT - {"polars"}),  # `Surface.moves()` returns a data frame.
        ("pipeline", CLIENTS),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_inner_layers_do_not_touch_the_outside(part, barred):
    modules = [module for module in MODULES if part_of(module) == part]
    assert modules
    assert [(module, name[0]) for module in modules for name in imports(module) if name[0] in barred] == []


def test_the_public_interface_is_what_was_promised():
    promised = {"Chain", "Density", "DespdError", "Fit", "FitOptions", "NoFitError", "chains_from_frame", "fit"}
    promised |= {"Surface", "fit_surface", "read_chains", "read_results", "subscribe"}
    assert set(despd_stream.__all__) == promised
    assert all(callable(getattr(despd_stream, name)) for name in promised)


def test_despd_fit_loads_nothing_of_the_service():
    quotes = Path(__file__).parents[1] / "replay_data" / "synthetic.jsonl.gz"
    command = [sys.executable, "-X", "importtime", "-m", "despd_stream", "fit", quotes, "--expiry", "2025-05-30"]
    lines = subprocess.run(command, capture_output=True, check=True, text=True).stderr.splitlines()
    loaded = {line.rpartition("|")[2].strip() for line in lines}
    assert "despd_stream.estimator.fitting" in loaded
    assert loaded & {"despd_stream.service", "despd_stream.store", "aiokafka", "redis", "starlette"} == set()


def test_every_class_has_a_docstring_and_a_name_of_its_own():
    trees = [ast.parse((PACKAGE / module).read_text(encoding="utf-8")) for module in MODULES]
    classes = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]
    assert [each.name for each in classes if not ast.get_docstring(each)] == []
    assert [name for name, count in Counter(each.name.lstrip("_") for each in classes).items() if count > 1] == []
