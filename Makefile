PYTHON ?= python3
VENV ?= .venv
DEVICE ?= cuda
BIN := $(VENV)/bin
PIP ?= $(BIN)/pip
SOURCES := $(wildcard rsto_torch/kernels/cpu/src/*.cpp)
HEADERS := $(wildcard rsto_torch/kernels/cpu/src/*.h)
STRICT = -std=c++17 -Wall -Wextra -Werror -Wno-psabi -isystem $(shell $(BIN)/python -c "import sysconfig; print(sysconfig.get_path('include'))")
OBJECTS := $(SOURCES:rsto_torch/kernels/cpu/src/%.cpp=build/objects/%.o)
SANITIZED := build/sanitized
SANITIZERS := -fsanitize=address,undefined -fno-sanitize-recover=all

.PHONY: kernels test test-all demo gpu lint types style docs sanitize objects

# Every install below compiles the kernels too, and does so again when their source changes.
kernels: $(VENV)/.demo

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "not slow"

test-all: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

demo: $(VENV)/.demo
	$(BIN)/python -m benchmarks.demo $(if $(DATA),--data "$(DATA)")

# One report of the step benchmark, a captured step and the tests. DEVICE=cpu needs no GPU.
gpu: $(VENV)/.dev
	$(BIN)/python -m benchmarks.gpu --device $(DEVICE) $(ARGS)

lint: types style

types: $(VENV)/.dev
	$(BIN)/mypy

style: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/clang-format --dry-run -Werror $(SOURCES) $(HEADERS)
	echo $(SOURCES) | xargs -n 1 -P 2 sh -c '$(BIN)/clang-tidy --quiet $$0 -- $(STRICT)'

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

# The kernels' tests on a copy of the package, under the address and undefined-behaviour sanitisers.
# It needs GCC. The 64-byte kernels run there too, on emulated vectors.
sanitize: $(VENV)/.dev objects
	rm -rf $(SANITIZED) && mkdir -p $(SANITIZED)
	cp -r rsto_torch tests pyproject.toml $(SANITIZED)
	rm -rf $(SANITIZED)/rsto_torch/kernels/cpu/*.so $(SANITIZED)/tests/kernels
	$(CXX) -shared $(SANITIZERS) $(OBJECTS) -o $(SANITIZED)/rsto_torch/kernels/cpu/_kernels.so
	cd $(SANITIZED) && ASAN_OPTIONS=detect_leaks=0 \
	  LD_PRELOAD="$$($(CXX) -print-file-name=libasan.so) $$($(CXX) -print-file-name=libstdc++.so)" \
	  $(abspath $(BIN))/python -m pytest -q tests/cpu_kernels

objects: $(OBJECTS)

build/objects/%.o: rsto_torch/kernels/cpu/src/%.cpp $(HEADERS) | $(BIN)/python
	mkdir -p $(@D)
	$(CXX) $(STRICT) -Og -g1 -fPIC -DRSTO_EMULATE $(SANITIZERS) -c $< -o $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp file for each extra, so that the demo does not install the test tools. dev has them all.
$(VENV)/.dev $(VENV)/.demo $(VENV)/.docs $(VENV)/.bench: $(VENV)/.%: pyproject.toml constraints.txt setup.py $(SOURCES) $(HEADERS) | $(BIN)/python
	$(PIP) install --quiet $(INSTALL) -c constraints.txt -e ".[$*]"
	touch $@ $(if $(filter dev,$*),$(VENV)/.demo $(VENV)/.docs $(VENV)/.bench)
