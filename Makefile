# Each target creates the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

.PHONY: run test test-all lint notebooks bench wheel oldest

run: $(VENV)/.base
	$(BIN)/jaxcut verify

test: $(VENV)/.test
	$(PYTEST) -m quick

test-all: $(VENV)/.test
	$(PYTEST) $(TESTS)

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

notebooks: $(VENV)/.notebooks
	$(BIN)/python notebooks/run.py

bench: $(VENV)/.bench
	for name in $$(grep -l __main__ benchmarks/*.py); do $(BIN)/python $$name || exit 1; done

wheel:
	PYTHON=$(PYTHON) .ci/check-install

# The quick tests and a few more, with every dependency at the lowest version that pyproject.toml allows.
oldest:
	mkdir -p build
	sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml > build/oldest.txt
	$(MAKE) run test test-all VENV=.venv-oldest PIP_FLAGS="--constraint build/oldest.txt" \
		TESTS="$$(cat .ci/quick-tests)"

$(VENV)/.base: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit("jaxcut needs Python 3.11 or later, and $(PYTHON) is %d.%d; name another, as in: make run PYTHON=python3.13" % sys.version_info[:2] if sys.version_info < (3, 11) else 0)'
	test -f $@ || $(PYTHON) -m venv --clear $(VENV)
	$(BIN)/python -m pip install --quiet $(PIP_FLAGS) --editable .
	touch $@

.PRECIOUS: $(VENV)/.%
$(VENV)/.%: $(VENV)/.base
	$(BIN)/python -m pip install --quiet $(PIP_FLAGS) --editable ".[$*]"
	touch $@
