#!/usr/bin/env bash
# Installs the last commit outside the checkout in three ways, and runs the demo on each.
set -euo pipefail
repository=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
git clone -q "$repository" clone
"${PYTHON:-python3}" -m venv venv

check() { # how it was installed, and whether the kernels should be compiled
  echo "== $1"
  venv/bin/python -c "import coconut_lsm as c, sys; sys.exit(c.kernel_info()['compiled'] != $2)" 2>warnings
  if [ "$2" = False ]; then grep "no compiled kernels" warnings; fi
  venv/bin/coconut-lsm demo
  venv/bin/pip uninstall -q -y coconut-lsm
}

venv/bin/pip wheel -q --no-deps --wheel-dir wheels ./clone
venv/bin/pip install -q wheels/*.whl
check "from a wheel" True

venv/bin/pip install -q --no-cache-dir "git+file://$scratch/clone"
check "from a git URL" True

CC=/no/compiler CXX=/no/compiler venv/bin/pip install -q --no-cache-dir ./clone
check "with no compiler" False
