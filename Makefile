# Each target sets up what it needs in .venv.
PYTHON ?= python3
# The release that CI tests. Any that pyproject.toml admits will do: make test TORCH=torch
TORCH ?= torch==2.13.0
# One of each series that the package allows. torch 2.6, 2.11 and 2.13 bring those that CI checks.
TRITONS ?= 3.2.0 3.3.1 3.4.0 3.5.1 3.6.0 3.7.1 3.8.0 3.9.0
CI_TRITONS := 3.2.0 3.6.0 3.7.1
OLDEST_CVXPY := 1.6.0
BIN := .venv/bin
INSTALL := $(BIN)/pip install $(PIP_FLAGS)
PYTEST := OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 8 --dist worksteal
QUICK := $(addprefix tests/test_,$(addsuffix .py,\
	answers constraints errors failures gradients inputs operators penalties properties weights))
TORCH_PATH := $(addprefix tests/test_,$(addsuffix .py,\
	answers conditioning constraints degenerate failures gradients hard_problems paths structures weights))

.PHONY: demo test test-torch-path test-oldest-cvxpy kernels quick lint docs peers benchmark gpu-report tritons some-tritons

demo: .venv/examples.done
	$(BIN)/python examples/dictionary_learning.py

test: kernels
	$(PYTEST)

# The torch path is what runs on a GPU, so it is tested on its own too.
test-torch-path: .venv/test.done
	TORCH_CODERIV_FAST=0 $(PYTEST) $(TORCH_PATH)

# It goes in a folder of its own, ahead of the newest on the path.
test-oldest-cvxpy: kernels
	folder=$$(mktemp -d) && trap 'rm -rf "$$folder"' EXIT && \
	$(INSTALL) --quiet --no-deps --target "$$folder" cvxpy==$(OLDEST_CVXPY) && \
	PYTHONPATH="$$folder" $(PYTEST) tests/test_cvxpy_layer.py tests/test_cvxpy_cones.py

quick: kernels
	$(PYTEST) -q $(QUICK)

# Compiled side by side, and once, where each of the tests' processes would compile them all.
kernels: .venv/test.done
	$(BIN)/python -m torch_coderiv compile

lint: .venv/lint.done
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/docs.done
	$(BIN)/mkdocs build --strict

# qpth pins an old NumPy that it does not need.
peers: .venv/torch.done
	$(INSTALL) --quiet cvxpylayers
	$(INSTALL) --quiet --no-deps qpth

benchmark: .venv/benchmarks.done peers
	$(BIN)/python -m benchmarks.speed $(ARGS)

# For a machine with a GPU. Pass TORCH=torch if the default has no CUDA there.
gpu-report: .venv/test.done peers
	$(BIN)/python -m benchmarks.gpu $(ARGS)

# Compiles every variant of the GPU's kernels with each Triton, and checks the code. Needs no GPU.
tritons: $(addprefix triton-,$(TRITONS))

some-tritons:
	$(MAKE) tritons TRITONS="$(CI_TRITONS)" ARGS=--smallest

# Each takes most of a gigabyte, so it is not kept.
triton-%: .venv/test.done
	folder=$$(mktemp -d) && trap 'rm -rf "$$folder"' EXIT && \
	$(INSTALL) --quiet --no-deps --no-compile --target "$$folder" triton==$* && \
	PYTHONPATH="$$folder" $(BIN)/python -m benchmarks.compiled $(ARGS)

.venv/torch.done:
	@echo "Setting up .venv: installing $(TORCH). This happens once."
	$(PYTHON) -m venv .venv
	$(INSTALL) "$(TORCH)"
	touch $@

.venv/%.done: .venv/torch.done pyproject.toml
	@echo "Setting up .venv: installing torch_coderiv[$*]. This happens once."
	$(INSTALL) --editable ".[$*]"
	touch $@
