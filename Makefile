# Each target sets up what it needs in .venv.
PYTHON ?= python3
# The release that CI tests. Any that pyproject.toml admits will do: make test TORCH=torch
TORCH ?= torch==2.13.0
BIN := .venv/bin
QUICK := $(addprefix tests/test_,$(addsuffix .py,\
	answers constraints errors failures gradients inputs operators penalties properties weights))

load = $(foreach name,$(1),import torch_coderiv.kernels.cpu.$(name);)

.PHONY: demo test kernels quick lint docs peers benchmark gpu-report

demo: .venv/examples.done
	$(BIN)/python examples/dictionary_learning.py

test: kernels
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 8

quick: kernels
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --maxprocesses 8 -q $(QUICK)

# Compiled side by side, and once, where each of the tests' processes would compile them all.
kernels: .venv/test.done
	$(BIN)/python -c "$(call load,constrained.forward)" & \
	$(BIN)/python -c "$(call load,dense newton constrained.backward sparse)"; wait $$!

lint: .venv/lint.done
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/docs.done
	$(BIN)/mkdocs build --strict

# qpth pins an old NumPy that it does not need.
peers: .venv/torch.done
	$(BIN)/pip install --quiet cvxpylayers
	$(BIN)/pip install --quiet --no-deps qpth

benchmark: .venv/benchmarks.done peers
	$(BIN)/python -m benchmarks.speed $(ARGS)

# For a machine with a GPU. Pass TORCH=torch if the default has no CUDA there.
gpu-report: .venv/test.done peers
	$(BIN)/pip install --quiet piqp
	$(BIN)/python -m benchmarks.gpu $(ARGS)

.venv/torch.done:
	@echo "Setting up .venv: installing $(TORCH). This happens once."
	$(PYTHON) -m venv .venv
	$(BIN)/pip install "$(TORCH)"
	touch $@

.venv/%.done: .venv/torch.done pyproject.toml
	@echo "Setting up .venv: installing torch_coderiv[$*]. This happens once."
	$(BIN)/pip install --editable ".[$*]"
	touch $@
