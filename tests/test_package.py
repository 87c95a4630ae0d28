"""The shape of the package: what is public, and what may import what."""

import ast
import importlib.util
import pickle
import pydoc
import re
import subprocess
import sys
from pathlib import Path

import pytest

import coconut_lsm
from coconut_lsm import cluster, estimators, summary

PACKAGE = Path(coconut_lsm.__file__).parent
ORDER = (
    "errors kernels shape inputs clock wire summary storage readers plot search mining bulk "
    "trees lsm recordings repair client internal __init__ estimators server cluster cli __main__"
)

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


def test_the_public_names_are_these_and_no_others():
    assert {*coconut_lsm.__all__, "ShardedIndex"} == {*MEMBERS, *OTHERS.split()}
    assert cluster.__all__ == ["ShardedIndex"]
    assert estimators.__all__ == ["KNeighborsClassifier", "KNeighborsTransformer"]
    assert summary.__all__ == ["invsax", "mindist", "paa", "sax", "sax_from_invsax"]


@pytest.mark.parametrize("name", MEMBERS)
def test_a_handle_has_no_public_member_by_accident(name):
    handle = getattr(cluster if name == "ShardedIndex" else coconut_lsm, name)
    assert {member for member in dir(handle) if member[0] != "_"} == set(MEMBERS[name].split())


def test_dir_lists_only_the_public_names():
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


def imported_layers(file):
    package = ".".join(file.relative_to(PACKAGE.parent).parts[:-1])
    for node in ast.walk(ast.parse(file.read_text())):
        names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        if isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{alias.name}" for alias in node.names]
        for top, layer, *rest in (name.split(".") for name in names if "." in name):
            if top == "coconut_lsm":
                public = not rest and layer in {*coconut_lsm.__all__, "__version__"} - {"summary"}
                yield "__init__" if public else layer


def test_each_package_imports_only_from_those_above_it():
    rank, upward = ORDER.split().index, []
    for file in PACKAGE.rglob("*.py"):
        own = rank(file.relative_to(PACKAGE).parts[0].removesuffix(".py"))
        upward += [(file, layer) for layer in imported_layers(file) if rank(layer) > own]
    assert upward == []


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
        "recordings",
        "repair",
    }
    for file in (PACKAGE / front).glob("*.py"):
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
