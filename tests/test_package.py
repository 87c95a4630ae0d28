"""The shape of the package: what is public, and what may import what."""

import ast
import graphlib
import importlib.util
import inspect
import pickle
import pydoc
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import coconut_lsm
from coconut_lsm import cli, cluster, estimators, readers, summary

PACKAGE = Path(coconut_lsm.__file__).parent
ORDER = (
    "errors messages kernels shape inputs timestamps columns wire summary storage search bulk lsm "
    "readers plot results mining handles series recordings trees "
    "repair client internal __init__ estimators server cluster cli __main__"
)
ENGINE = "kernels summary storage search bulk lsm"
BELOW_THE_ENGINE = "errors messages shape inputs timestamps columns"

READS = "close length search search_within settings"
CARE = "backup compact delete flush get load refresh snapshot stats verify watch"
MINING = "discords motifs neighbors"
MEMBERS = {
    "Index": f"{READS} {CARE} {MINING} add expire ids ingest scan",
    "Snapshot": f"{READS} {MINING} get ids scan",
    "RecordingIndex": f"{READS} {CARE} {MINING} append append_many expire recordings times",
    "RecordingSnapshot": f"{READS} {MINING} get recordings times",
    "Watch": "close cursor poll",
    "Pairs": "plot to_pandas",
    "CoconutTree": f"{READS} add build open stats verify",
    "CoconutTrie": f"{READS} add build open stats verify",
    "ShardedIndex": f"{READS} add backup compact delete expire flush get ids load stats verify",
}
OTHERS = (
    "Batch CoconutError CorruptionError FormatVersionError Hits InputError LockedError "
    "StorageError connect kernel_info open open_recordings read repair summary"
)
RESULTS = {
    "Hits": "correlations distances ids labels offsets plot recordings stats times to_pandas",
    "Pairs": "distances first plot second to_pandas",
    "Batch": "ids labels offset rate recording start times values",
}
BY_POSITION = """
    open(path length) open(path) open_recordings(path length) connect(url token) read(path)
    repair(path destination) build(source path materialized leaf_size fill_factor memory)
    add(series ids) add(batch) append(name samples) append_many(chunks) ingest(iterable)
    load(source) delete(ids) delete(name) expire(before) backup(path)
    search(queries k) search(queries k leaves) search_within(queries radius) watch(patterns radius)
    poll(timeout) get(ids) get(name start stop) times(name start stop) scan(ids)
    neighbors(k) motifs(k) discords(k) plot(path)
    paa(series segments) sax(series segments) invsax(words) sax_from_invsax(keys segments)
    mindist(query words)
"""
COMMANDS = (
    "add backup build compact delete demo discords expire export info inspect motifs repair search "
    "serve verify watch"
)


def test_the_public_names_are_these_and_no_others():
    assert {*coconut_lsm.__all__, "ShardedIndex"} == {*MEMBERS, *OTHERS.split()}
    assert cluster.__all__ == ["ShardedIndex"]
    assert estimators.__all__ == ["KNeighborsClassifier", "KNeighborsTransformer"]
    assert summary.__all__ == ["invsax", "mindist", "paa", "sax", "sax_from_invsax"]


@pytest.mark.parametrize("name", MEMBERS)
def test_a_handle_has_no_public_member_by_accident(name):
    handle = getattr(cluster if name == "ShardedIndex" else coconut_lsm, name)
    assert {member for member in dir(handle) if member[0] != "_"} == set(MEMBERS[name].split())


def public(names):
    return {name for name in names if name[0] != "_"}


def test_no_instance_has_a_public_attribute_by_accident(path):
    with (
        coconut_lsm.open(None, 4) as index,
        coconut_lsm.open_recordings(None, 4) as signals,
        coconut_lsm.CoconutTree.build(np.eye(4), path) as tree,
        index.watch([1, 2, 3, 4], 1) as watch,
    ):
        for handle in index, signals, tree, watch, index.snapshot(), signals.snapshot():
            assert public(vars(handle)) == set(), handle
        index.add(np.eye(4))
        for result in index.search([1, 2, 3, 4]), index.motifs(), next(index.scan()):
            assert public(dir(result)) == set(RESULTS[type(result).__name__].split())


def test_an_estimator_adds_only_these_to_scikit_learns_members():
    both = "dtw fit kneighbors kneighbors_graph n_features_in_ n_jobs n_neighbors n_samples_fit_"
    for kind, own in (
        (estimators.KNeighborsClassifier, "classes_ normalize predict predict_proba weights"),
        (estimators.KNeighborsTransformer, "mode normalize transform"),
    ):
        theirs = [dir(base) for base in kind.__mro__ if base.__module__.startswith("sklearn")]
        members = public(dir(kind().fit(np.eye(4), [0, 1, 0, 1]))).difference(*theirs)
        assert {name for name in members if not name.endswith("_request")} == {
            *both.split(),
            *own.split(),
        }


def test_each_key_of_a_returned_dict_is_described_where_it_is_returned(tmp_path):
    def keys(value):
        if isinstance(value, list):
            return {key for item in value for key in keys(item)}
        return {*value, *keys(list(value.values()))} if isinstance(value, dict) else set()

    with (
        coconut_lsm.open(tmp_path / "series", 4) as index,
        coconut_lsm.open_recordings(None, 4) as signals,
        coconut_lsm.CoconutTree.build(np.eye(4), tmp_path / "tree") as tree,
    ):
        index.add(np.eye(4))
        index.flush()
        signals.append("a", np.arange(9))
        returned = [(coconut_lsm.kernel_info, coconut_lsm.kernel_info())]
        for handle in index, signals, tree:
            own = {key: one for key, one in handle.stats().items() if key not in handle.settings}
            returned += [(handle.stats, own), (coconut_lsm.Hits, handle.search([1, 2, 3, 4]).stats)]
    returned += [(coconut_lsm.repair, coconut_lsm.repair(tmp_path / "series", tmp_path / "new"))]
    for source, result in returned:
        assert {key for key in keys(result) if f"`{key}`" not in source.__doc__} == set(), source


def test_a_sharded_index_takes_the_parameters_of_a_local_one():
    def parameters(kind, name):
        listed = inspect.signature(getattr(kind, name)).parameters.values()
        return [(one.name, one.kind, one.default) for one in listed]

    for name in set(MEMBERS["ShardedIndex"].split()) - {"length", "settings"}:
        assert parameters(cluster.ShardedIndex, name) == parameters(coconut_lsm.Index, name), name


def test_the_parameters_that_may_be_given_by_position_are_these():
    found = {}
    for module in coconut_lsm, cluster, summary:
        for name in module.__all__:
            calls = {name: (member := getattr(module, name))}
            if name in MEMBERS:
                calls = {method: getattr(member, method) for method in MEMBERS[name].split()}
            for title, call in calls.items():
                if inspect.isroutine(call):
                    listed = inspect.signature(call).parameters.values()
                    names = [one.name for one in listed if one.kind <= one.VAR_POSITIONAL]
                    found.setdefault(title, set()).add(" ".join(n for n in names if n != "self"))
    calls = {f"{title}({names})" for title, forms in found.items() for names in forms if names}
    assert calls == set(re.findall(r"\w+\(.*?\)", BY_POSITION))


def test_each_command_flag_and_environment_variable_is_in_the_manual():
    pages = (Path(__file__).parents[1] / "docs").rglob("*.md")
    manual = "".join(page.read_text() for page in pages)
    source = "".join(file.read_text() for file in PACKAGE.rglob("*.py"))
    assert set(re.findall(r"COCONUT_\w+", source)) == {"COCONUT_KERNELS", "COCONUT_TOKEN"}
    commands = cli.parser()._subparsers._group_actions[0].choices
    assert set(commands) == set(COMMANDS.split())
    names = {"COCONUT_KERNELS", "COCONUT_TOKEN"}
    for command in commands.values():
        names |= {action.option_strings[-1] for action in command._actions if action.option_strings}
    assert {name for name in names if not re.search(rf"{name}(?![\w-])", manual)} == set()


def test_dir_lists_only_the_public_names():
    for module in cluster, estimators, summary:
        assert public(dir(module)) == set(module.__all__)
    assert {n for n in dir(coconut_lsm) if n[:2] != "__"} == {
        *coconut_lsm.__all__,
        "cluster",
        "estimators",
    }


@pytest.mark.parametrize("name", coconut_lsm.__all__)
def test_help_does_not_spell_out_numpys_aliases(name):
    assert "numpy._typing" not in pydoc.render_doc(getattr(coconut_lsm, name))


@pytest.mark.parametrize("name", ["Batch", "Hits", "Pairs", "InputError", "StorageError"])
def test_a_pickle_names_no_private_module(name):
    assert pickle.dumps(getattr(coconut_lsm, name), 0).startswith(b"ccoconut_lsm\n")


def test_a_batch_takes_only_its_values_by_position():
    with pytest.raises(TypeError, match="positional"):
        coconut_lsm.Batch([[1, 2]], ["label"])


@pytest.mark.parametrize(
    ("name", "maker"),
    [("Index", "open"), ("RecordingIndex", "open_recordings"), ("Snapshot", "snapshot")],
)
def test_calling_a_handles_class_points_to_what_makes_one(name, maker, path):
    for arguments, options in [([path], {}), ([path, 8], {}), ([], {"path": path, "length": 8})]:
        with pytest.raises(TypeError, match=rf"^{name} cannot .*{maker}\("):
            getattr(coconut_lsm, name)(*arguments, **options)


@pytest.mark.parametrize("call", ["Index.search", "RecordingIndex.get", "CoconutTree.open"])
def test_a_mistyped_keyword_names_no_private_class(call):
    name, method = call.split(".")
    with pytest.raises(TypeError, match=rf"^{method}\(\) got an unexpected keyword"):
        getattr(getattr(coconut_lsm, name), method)(mistyped=1)


def imported_names(file):
    """In full, and with those imported inside functions or only for annotations."""
    package = ".".join(file.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (f"{module}.{alias.name}" for alias in node.names)


def imported_layers(file):
    for top, layer, *rest in (name.split(".") for name in imported_names(file) if "." in name):
        if top == "coconut_lsm":
            public = not rest and layer in {*coconut_lsm.__all__, "__version__"} - {"summary"}
            yield "__init__" if public else layer


def test_no_module_imports_one_that_imports_it():
    files = {}
    for file in PACKAGE.rglob("*.py"):
        parts = file.relative_to(PACKAGE.parent).with_suffix("").parts
        files[".".join(parts).removesuffix(".__init__")] = file
    imports = {
        module: {n if n in files else n.rpartition(".")[0] for n in imported_names(file)}
        for module, file in files.items()
    }
    assert "coconut_lsm.lsm.process" in imports["coconut_lsm.lsm.engine"]
    graphlib.TopologicalSorter(imports).prepare()  # its CycleError lists the modules


def test_each_package_imports_only_from_those_above_it():
    rank, upward = ORDER.split().index, []
    for file in PACKAGE.rglob("*.py"):
        own = rank(file.relative_to(PACKAGE).parts[0].removesuffix(".py"))
        upward += [(file, layer) for layer in imported_layers(file) if rank(layer) > own]
    assert upward == []


@pytest.mark.parametrize("package", ENGINE.split())
def test_the_engine_imports_no_reader_plot_result_or_mining_code(package):
    """The modules below the engine are checked too, or it could reach that code through them."""
    allowed = {*ENGINE.split(), *BELOW_THE_ENGINE.split()}
    files = [*(PACKAGE / package).rglob("*.py")]
    assert files
    for module in BELOW_THE_ENGINE.split():
        files += [*(PACKAGE / module).rglob("*.py")] or [PACKAGE / f"{module}.py"]
    outside = [(f, layer) for f in files for layer in imported_layers(f) if layer not in allowed]
    assert outside == []


def test_only_the_kernels_package_imports_the_reference_kernels():
    importers = {
        file.relative_to(PACKAGE).parts[0]
        for file in PACKAGE.rglob("*.py")
        if any(name.startswith("coconut_lsm.kernels.reference") for name in imported_names(file))
    }
    assert importers == {"kernels"}


def test_other_packages_use_only_the_entry_points_of_the_readers():
    """Importing `readers` itself is refused too, since its submodules are then attributes."""
    allowed = {f"coconut_lsm.readers.{name}" for name in readers.__all__}
    used = {
        (str(file.relative_to(PACKAGE)), name)
        for file in PACKAGE.rglob("*.py")
        if file.relative_to(PACKAGE).parts[0] != "readers"
        for name in imported_names(file)
        if name.split(".")[:2] == ["coconut_lsm", "readers"]
    }
    assert {(file, name) for file, name in used if name not in allowed} == set()
    assert {name for _, name in used} == allowed


def test_the_first_stage_of_the_readers_imports_no_later_stage():
    files = list((PACKAGE / "readers" / "source").rglob("*.py"))
    imported = {
        name.split(".")[2]
        for file in files
        for name in imported_names(file)
        if name.startswith("coconut_lsm.readers.")
    }
    assert imported == {"source", "batch"}


def test_each_entry_point_of_the_readers_is_described_in_their_list():
    assert [
        name for name in readers.__all__ if not re.search(rf"\b{name}\b", readers.__doc__)
    ] == []
    assert not any(inspect.ismodule(getattr(readers, name)) for name in readers.__all__)


@pytest.mark.parametrize("front", ["server", "cluster", "cli"])
def test_a_front_reaches_the_index_only_through_the_internal_door(front):
    behind = {
        "summary",
        "storage",
        "search",
        "mining",
        "bulk",
        "trees",
        "lsm",
        "results",
        "handles",
        "series",
        "recordings",
        "repair",
    }
    for file in (PACKAGE / front).rglob("*.py"):
        assert not behind & set(imported_layers(file)), file
        private = [
            ast.unparse(node)
            for node in ast.walk(ast.parse(file.read_text()))
            if isinstance(node, ast.Attribute)
            and re.match("_[a-z]", node.attr)
            and ast.unparse(node.value) not in ("self", "cls", "os")
        ]
        assert private == [], file


def test_importing_loads_nothing_beyond_the_core_install():
    script = (
        "import sys, numpy; before = set(sys.modules); import coconut_lsm; "
        "print(*{name.split('.')[0] for name in set(sys.modules) - before})"
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, check=True)
    loaded = set(printed.stdout.decode().split()) - sys.stdlib_module_names
    assert loaded - {"numpy"} == {"coconut_lsm", "sortedcontainers", "xxhash"}
