# Each target creates the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile --no-loadscope-reorder

.PHONY: run test test-all lint notebooks bench gpu gpu-compile wheel oldest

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

gpu: $(VENV)/.base
	$(BIN)/python benchmarks/gpu.py

# XLA's compiler for CUDA needs no card, and none of CUDA's libraries but these.
GPU_JAX := 0.12.1
build/cuda: Makefile | $(VENV)/.base
	rm -rf $@
	$(BIN)/python -m pip install --quiet --no-deps --target $@ nvidia-cuda-nvcc==13.0.88 \
		nvidia-nvvm==13.0.88 $(patsubst %,%==$(GPU_JAX),jax jaxlib jax-cuda13-plugin jax-cuda13-pjrt)

gpu-compile: build/cuda
	PYTHONPATH=build/cuda JAX_PLATFORMS=cpu JAX_SKIP_CUDA_CONSTRAINTS_CHECK=1 \
		CUDA_ROOT=$(CURDIR)/build/cuda/nvidia/cu13 \
		XLA_FLAGS=--xla_gpu_cuda_data_dir=$(CURDIR)/build/cuda/nvidia/cu13 $(BIN)/python .ci/gpu_compile.py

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
