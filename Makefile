# Each target does its own set-up, in .venv.
PYTHON ?= python3
BIN := .venv/bin
NATIVE := coconut_lsm/kernels/native
CXX_SOURCES := $(wildcard $(NATIVE)/*.[ch]pp $(NATIVE)/*/*.[ch]pp)
SOURCES := pyproject.toml $(NATIVE)/CMakeLists.txt $(CXX_SOURCES)
PYTEST := $(BIN)/python -m pytest
# Some machines pin OpenBLAS to old kernels, which would slow the NumPy scan that we race.
FAIR := env -u OPENBLAS_CORETYPE -u OPENBLAS_L2_SIZE
# Container images often set this. Every process that a test starts would compile its imports anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint soak sanitize wheel install-check bench bench-tiny bench-compare paper
.PHONY: bench-beyond-memory bench-save bench-check

demo: .venv/core
	$(BIN)/coconut-lsm demo

test: .venv/test
	$(PYTEST) -n 2 --dist worksteal --timeout 600 -q

lint: .venv/test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror $(CXX_SOURCES)
	$(BIN)/mypy

soak: .venv/test sanitize
	COCONUT_SOAK=1 $(PYTEST) -n 2 --dist worksteal -q --durations 5 \
		tests/durability tests/repair tests/test_real_data.py tests/lsm/test_long_use.py tests/kernels

# A second build of the kernels, under AddressSanitizer and UndefinedBehaviorSanitizer.
sanitize: .venv/test
	rm -rf build/sanitize
	$(BIN)/pip install -q --no-deps --target build/sanitize -C cmake.define.COCONUT_SANITIZE=ON .
	cp -r tests pyproject.toml build/sanitize
	cd build/sanitize && export ASAN_OPTIONS=detect_leaks=0 COCONUT_KERNELS=baseline \
		LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
		PYTHONPATH="$$(echo $(CURDIR)/.venv/lib/python*/site-packages)" \
		&& $(CURDIR)/$(BIN)/python -S -c "from coconut_lsm.kernels import _native; print(_native)" \
		&& env -u COCONUT_KERNELS $(CURDIR)/$(BIN)/python -S -m pytest -q -s tests/kernels

# For the Python and the compiler given. The glibc that the compiler links decides the tag.
wheel:
	rm -rf build/wheel
	$(PYTHON) -m venv build/wheel
	build/wheel/bin/pip install -q auditwheel patchelf
	COCONUT_PORTABLE=1 build/wheel/bin/pip wheel -q --no-deps --wheel-dir build/wheel/linux .
	PATH="$(CURDIR)/build/wheel/bin:$$PATH" auditwheel repair --wheel-dir dist build/wheel/linux/*.whl

install-check:
	PYTHON=$(PYTHON) tests/check_install.sh

bench: .venv/bench
	$(FAIR) $(PYTEST) benchmarks --ignore benchmarks/test_paper.py -q -rs
	$(BIN)/python -m benchmarks.report

bench-tiny: .venv/test
	COCONUT_BENCH=tiny $(PYTEST) benchmarks -q

bench-compare: .venv/test
	$(FAIR) $(BIN)/python -m benchmarks.compare $(or $(BASE),$(error say which commit: BASE=<commit>))

bench-save: .venv/test
	$(PYTEST) benchmarks/test_regression.py -q --benchmark-autosave

bench-check: .venv/test
	$(PYTEST) benchmarks/test_regression.py -q --benchmark-compare --benchmark-compare-fail=min:25%

bench-beyond-memory: .venv/test
	$(FAIR) $(BIN)/python -m benchmarks.beyond_memory $(if $(BASE),--base $(BASE))

paper: .venv/test
	$(FAIR) $(BIN)/python -m benchmarks.paper

$(BIN)/python:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q "pip>=23.1"

.venv/core: $(SOURCES) | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

# Most of what the test extra installs is never imported, so compiling it ahead only takes time.
.venv/test: $(SOURCES) | $(BIN)/python
	$(BIN)/pip install -q --no-compile -e ".[test]"
	touch $@ .venv/core

# DaiSy compiles on install, and only on x86. ScaNN has wheels only for Linux. A peer that does not
# install is skipped.
.venv/bench: $(SOURCES) | $(BIN)/python
	$(BIN)/pip install -q -e ".[bench]"
	-$(BIN)/pip install -q -e ".[daisy]"
	-$(BIN)/pip install -q -e ".[scann]"
	touch $@ .venv/test .venv/core
