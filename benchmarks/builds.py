"""Build a commit and the working tree in the same way, so that the two can be compared."""

import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from . import BUILD, ROOT

FOLDER = BUILD / "compare"
CMAKE = shutil.which("cmake", path=Path(sys.executable).parent) or "cmake"
WORKING = "working"


def build_both(base: str) -> dict[str, Path]:
    """Return the package folder of the commit `base`, under its hash, and then of `WORKING`."""
    commit = _run("git", "rev-parse", "--verify", "--end-of-options", f"{base}^{{commit}}").strip()
    print(f"Building {commit[:10]} and the working tree", flush=True)
    sources = {commit: _exported(commit), WORKING: ROOT}
    with ThreadPoolExecutor(2) as pool:
        return dict(zip(sources, pool.map(_built, sources, sources.values()), strict=True))


def import_build(package: Path) -> None:
    """Import the library from `package`. This process must not have imported another build."""
    sys.path.insert(0, str(package))
    # An editable install adds a finder, named after the project, that outranks the path.
    sys.meta_path[:] = [one for one in sys.meta_path if "coconut_lsm" not in one.__module__]
    import coconut_lsm

    if package not in Path(coconut_lsm.__file__).parents:
        raise RuntimeError(f"{coconut_lsm.__file__} was imported, and not the one in {package}.")
    if not coconut_lsm.kernel_info()["compiled"]:
        raise RuntimeError(f"the kernels in {package} did not load.")


def _exported(commit: str) -> Path:
    source = FOLDER / commit / "source"
    if not source.exists():
        source.parent.mkdir(parents=True, exist_ok=True)
        archive = source.with_suffix(".tar")
        _run("git", "archive", f"--output={archive}", commit, "coconut_lsm")
        shutil.unpack_archive(archive, source.with_suffix(".partial"))
        source.with_suffix(".partial").rename(source)
        archive.unlink()
    return source


def _built(name: str, source: Path) -> Path:
    """A folder that holds the package and its kernels. CMake's own is kept for the next run."""
    objects, package = FOLDER / name / "objects", FOLDER / name / "package"
    nanobind = _run(sys.executable, "-m", "nanobind", "--cmake_dir").strip()
    settings = {"CMAKE_BUILD_TYPE": "Release", "Python_EXECUTABLE": sys.executable}
    flags = [f"-D{key}={value}" for key, value in {**settings, "nanobind_DIR": nanobind}.items()]
    _run(CMAKE, "-S", source / "coconut_lsm/kernels/native", "-B", objects, *flags)
    _run(CMAKE, "--build", objects, "--parallel", "2")
    shutil.rmtree(package, ignore_errors=True)
    left_out = shutil.ignore_patterns("*.so", "__pycache__")
    shutil.copytree(source / "coconut_lsm", package / "coconut_lsm", ignore=left_out)
    _run(CMAKE, "--install", objects, "--prefix", package)
    return package


def _run(*command: str | Path) -> str:
    try:
        done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    except FileNotFoundError:
        sys.exit(f"{command[0]} is needed for the comparison. Install it.")
    if done.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stdout}{done.stderr}")
    return done.stdout
