PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: test demo lint docs

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2

demo: $(VENV)/.demo
	$(BIN)/python -m benchmarks.demo $(if $(DATA),--data "$(DATA)")

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp file for each extra, so that the demo does not install the test tools.
$(VENV)/.dev $(VENV)/.demo $(VENV)/.docs $(VENV)/.bench: $(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet -c constraints.txt -e ".[$*]"
	touch $@
