#!/usr/bin/env bash
# Installs the last commit outside the checkout in each way that the manual offers, and runs the
# demo. Then it runs the tests on the oldest dependencies that pyproject.toml allows.
set -euo pipefail
repository=$(cd "$(dirname "$0")/.." && pwd)
python=${PYTHON:-python3}
oldest_python=${OLDEST_PYTHON:-python3.10}
if ! "$oldest_python" -c ""; then
  echo "The floors have wheels only for Python 3.10. Name one with OLDEST_PYTHON=." >&2
  exit 1
fi
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
git clone -q "$repository" clone
"$python" -m venv venv

without_compiler() { CC=/no/compiler CXX=/no/compiler "$@"; }

check() { # how it was installed, and whether the kernels should be compiled
  echo "== $1"
  venv/bin/python -c "import coconut_lsm as c, sys; sys.exit(c.kernel_info()['compiled'] != $2)" 2>warnings
  if [ "$2" = False ]; then grep "no compiled kernels" warnings; fi
  venv/bin/coconut-lsm demo
}

make -s -C clone wheel PYTHON="$python"
without_compiler venv/bin/pip install -q clone/dist/*manylinux*.whl
check "from a wheel" True
needed=$(readelf -d venv/lib/*/site-packages/coconut_lsm/kernels/_native*.so)
if grep 'libstdc++' <<<"$needed"; then
  echo "The wheel needs the system's libstdc++." >&2
  exit 1
fi
venv/bin/pip uninstall -q -y coconut-lsm

# The pip that comes with Python 3.11 refuses a named requirement whose URL has no host.
venv/bin/pip install -q --no-cache-dir "coconut-lsm @ git+file://localhost$scratch/clone"
check "from a git URL" True
venv/bin/pip uninstall -q -y coconut-lsm

without_compiler venv/bin/pip install -q --no-cache-dir ./clone
check "with no compiler" False

echo "== on the declared floors"
rm -r clone/dist
make -s -C clone wheel PYTHON="$oldest_python"
wheel=$(echo clone/dist/*.whl)
"$oldest_python" -m venv floors
floors/bin/pip install -q --no-deps "$wheel"
floors/bin/python clone/tests/floors.py >floors.txt
floors/bin/pip install -q --no-compile --only-binary :all: "$wheel" -r floors.txt \
  hypothesis polars pytest pytest-timeout pytest-xdist
# With the source gone, the tests can import only the wheel, and those that read the source cannot
# run. schemathesis and STUMPY need newer libraries. The tests of durability and repair use only NumPy.
rm -r clone/coconut_lsm
cd clone
PATH="$scratch/floors/bin:$PATH" python -m pytest -n 2 --dist worksteal --timeout 600 -q \
  --ignore tests/server/test_openapi.py --ignore tests/mining/test_stumpy.py \
  --ignore tests/durability --ignore tests/repair \
  -k "not (test_links_lead_to or pages_that_comments_name or each_noun_of_the_design)"
