"""The shape of the package, as docs/architecture.md gives it, and its public names, as docs/api.md does."""

import ast
import inspect
import re
from functools import cache
from importlib import import_module
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PACKAGE = ROOT / "dsketch"

FAMILY_BASE = {"engine", "sources", "embed"}
MAY_IMPORT = {  # beside the layer itself, errors and _version
    "engine": set(),
    "sources": {"engine"},
    "codec": {"engine.buffers", "engine.cached", "engine.grid", "engine.jit", "engine.multilinear"},
    "embed": {"engine", "sources"},
    "protocol": {"engine"},
    "compression": FAMILY_BASE | {"codec", "tensor.passes"},
    **dict.fromkeys(("density", "geometry", "tensor"), FAMILY_BASE),
    **dict.fromkeys(("f2", "recovery"), FAMILY_BASE | {"protocol"}),
}

# What any layer but the codec may use of Dask: telling its collections apart, and lazy arrays.
DASK_COLLECTIONS = ("dask.array", "dask.bag.Bag", "dask.is_dask_collection", "dask.sizeof", "dask.utils")
RUNNING_METHODS = {"compute", "persist", "submit", "gather", "to_zarr", "to_netcdf", "run_on_scheduler"}
DASK_EXCEPTIONS = {
    # The demo is a user: it writes its source and measures the error with xarray alone.
    "cli/demo.py": {"compute", "dask.compute", "to_zarr"},
    # Writes a small result that is already in memory.
    "cli/eof.py": {"to_netcdf"},
    # Submits writes to a pool of threads, which only wait for storage.
    "compression/store/write_behind.py": {"submit"},
    # Puts together a collection that is one player's whole shard.
    "protocol/coordinator.py": {"dask.delayed"},
    # Pairs a user's lazy indices with their lazy values, as one part for the engine.
    "recovery/shards.py": {"dask.delayed"},
    # Load a user's lazy object where it is small: dates, or a table of a few rows.
    "sources/objects/labelled.py": {"compute"},
    "sources/tables/dispatch.py": {"compute"},
}

CODEC_LIBRARIES = {"llvmlite", "numba", "numcodecs", "numpy", "pandas", "scipy"}
CODEC_STANDARD = {
    "collections",
    "dataclasses",
    "enum",
    "functools",
    "itertools",
    "logging",
    "math",
    "operator",
    "struct",
    "typing",
}

# Names may be added here. None may ever be taken away.
PUBLIC = {
    "dsketch": """DSketchError DSketchWarning DensityEstimator TableOptions TuckerSketch __version__ compress
        compression coreset cp decompress density embed eof errors estimate f2 geometry heavy_hitters info
        median_sketch open_dataset open_datatree recover recovery svd tensor tucker verify
        Coordinator protocol""",
    "dsketch.compression": """ArrayCodec Estimate Report TileCodec VariableReport Verification compress
        decompress estimate info open_dataset open_datatree verify write_report""",
    "dsketch.density": "Density DensityEstimator FunctionEstimator KernelDensity",
    "dsketch.embed": """MedianSketch PointSet SketchOperator SketchSize median_sketch pairwise_distances
        sketch_size""",
    "dsketch.errors": """AccuracyWarning ClusterError DSketchError DSketchWarning ExistsError FormatError
        InputError InputTypeError MemoryLimitError MissingExtraError NotFittedError NotFoundError ReadError
        BitLimitError TableWarning UnknownNameError WriteError""",
    "dsketch.f2": """Additive BudgetAdditive Composition Coverage Custom Difference FourierSubspace Function
        GraphSketch GraphicRank HammingAtMost HammingGap HighRankMatroid HockeyStick IsZero Junta
        LinearThreshold Rank2Matroid Run SetDifference Sketch Spectrum ThresholdOfOrs combine one_way
        plot_simulation simulate simultaneous reconcile Reconciliation""",
    "dsketch.geometry": """Coreset Ellipsoid Hull MaxVolume Polytope Shell Solution SubspaceEmbedding
        convex_hull coreset enclosing_ellipsoid linear_program max_volume spherical_shell
        subspace_embedding""",
    "dsketch.protocol": "Coordinator Links Player",
    "dsketch.recovery": "CountSketch ProvedPlan Recovery Round heavy_hitters proved_plan recover",
    "dsketch.tensor": "CP EOF RankScan SVD Tucker TuckerSketch cp eof svd tucker",
}


def uses(source):
    """The dotted names that a module imports or reaches through an import, and the names that it calls."""
    nodes = list(ast.walk(ast.parse(source)))
    modules, names, calls = {}, set(), set()
    for node in nodes:
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, "imports are absolute"
            names |= {f"{node.module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
            for alias in node.names:
                top = alias.name.partition(".")[0]
                modules[alias.asname or top] = alias.name if alias.asname else top
        elif isinstance(node, ast.Call) and isinstance(node.func, ast.Attribute | ast.Name):
            calls.add(f".{node.func.attr}" if isinstance(node.func, ast.Attribute) else node.func.id)
    for node in nodes:
        path = []
        while isinstance(node, ast.Attribute):
            path.insert(0, node.attr)
            node = node.value
        if path and isinstance(node, ast.Name) and node.id in modules:
            names.add(".".join([modules[node.id], *path]))
    # `import dask` says nothing that `dask.compute` does not.
    return {name for name in names if not any(other.startswith(f"{name}.") for other in names)}, calls


@cache
def modules():
    return {
        path.relative_to(PACKAGE).as_posix(): uses(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")
    }


def within(name, *prefixes):
    return any(name == prefix or name.startswith(f"{prefix}.") for prefix in prefixes)


def users_of(*prefixes):
    return {file for file, (names, _) in modules().items() if any(within(name, *prefixes) for name in names)}


def test_the_reader_of_imports_sees_every_form():
    source = (
        "import dask, numpy as np\ndef f(x):\n from dsketch import cli\n dask.compute(np.random.rand(open()))"
    )
    assert uses(source) == (
        {"dask.compute", "numpy.random.rand", "dsketch.cli"},
        {".compute", ".rand", "open"},
    )


def test_every_folder_has_a_place():
    assert {file.partition("/")[0] for file in modules() if "/" in file} == {"cli", *MAY_IMPORT}


@pytest.mark.parametrize("layer", MAY_IMPORT)
def test_imports_point_down(layer):
    allowed = [f"dsketch.{name}" for name in (layer, "errors", "_version", *MAY_IMPORT[layer])]
    upward = [
        (file, name)
        for file, (names, _) in modules().items()
        for name in names
        if file.startswith(f"{layer}/") and within(name, "dsketch") and not within(name, *allowed)
    ]
    assert upward == []


def test_the_codec_uses_no_dask_and_does_no_io():
    for file, (names, calls) in modules().items():
        if file.startswith("codec/"):
            tops = {name.partition(".")[0] for name in names}
            assert tops <= {"dsketch", "zlib", *CODEC_LIBRARIES, *CODEC_STANDARD}, file
            assert not calls & {"open", "print", ".tofile"}, file
            assert not names & {f"numpy.{name}" for name in ("fromfile", "load", "memmap", "save")}, file


def test_only_the_engine_builds_graphs_or_talks_to_a_scheduler():
    found = {}
    for file, (names, calls) in modules().items():
        direct = {name for name in names if within(name, "dask", "distributed", "dsketch.engine.schedule")}
        direct = {name for name in direct if not within(name, *DASK_COLLECTIONS)}
        direct |= {method for method in RUNNING_METHODS if f".{method}" in calls}
        direct |= {"active_client"} & {call.lstrip(".") for call in calls}
        if direct and not file.startswith("engine/"):
            found[file] = direct
    assert found == DASK_EXCEPTIONS


def test_there_is_one_hash_and_one_way_to_compile():
    assert users_of("numpy.random", "random") <= {
        "protocol/player.py",
        "protocol/coordinator.py",
    }  # for users
    assert users_of("numba.njit", "numba.jit", "numba.vectorize", "numba.guvectorize") == {"engine/jit.py"}


@pytest.mark.parametrize("where", PUBLIC)
def test_public_names_are_those_promised(where):
    module = import_module(where)
    exported = getattr(module, "__all__", [name for name in dir(module) if not name.startswith("_")])
    assert sorted(exported) == sorted(PUBLIC[where].split())
    for name in set(exported) - {"__version__"}:
        value = getattr(module, name)
        # A dataclass without a docstring is given its signature as one.
        assert value.__doc__ and not value.__doc__.startswith(f"{name}("), f"{name} has no docstring"
        if where == "dsketch" and not inspect.ismodule(value) and name != "TableOptions":
            assert value is getattr(import_module(".".join(value.__module__.split(".")[:2])), name)


@pytest.mark.parametrize("where", PUBLIC)
def test_the_api_page_lists_the_public_names(where):
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    (section,) = (part for part in page.split("\n## ") if part.startswith(f"`{where}`\n"))
    first_cells = " ".join(re.findall(r"(?m)^\|([^|]*)\|", section))
    assert set(re.findall(r"`(\w+)", first_cells)) == set(PUBLIC[where].split())
