# Each target does its own set-up, in .venv.
PYTHON ?= python3
BIN := .venv/bin
NATIVE := coconut_lsm/kernels/native
SOURCES := pyproject.toml $(wildcard $(NATIVE)/*)
CONFIGURE = cmake -S $(NATIVE) -DCMAKE_BUILD_TYPE=Release -DPython_EXECUTABLE=$(CURDIR)/$(BIN)/python \
	-Dnanobind_DIR=$$($(BIN)/python -m nanobind --cmake_dir)

.PHONY: native

native:
	$(CONFIGURE) -B build/native >/dev/null
	cmake --build build/native --parallel 2 >/dev/null
	install build/native/_native*.so coconut_lsm/kernels/
