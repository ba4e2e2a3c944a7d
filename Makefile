# Each target creates the virtual environment that it needs.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test lint notebooks bench wheel

run: .venv/.base
	$(BIN)/jaxcut verify

test: .venv/.test
	$(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

lint: .venv/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: .venv/.notebooks
	$(BIN)/python notebooks/run.py

bench: .venv/.bench
	for name in search sampling memory volterra; do $(BIN)/python benchmarks/$$name.py || exit 1; done

wheel:
	PYTHON=$(PYTHON) .ci/check-install

.venv/.base: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.PRECIOUS: .venv/.%
.venv/.%: .venv/.base
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
