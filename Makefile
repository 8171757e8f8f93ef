# Each target sets up what it needs in .venv.
PYTHON ?= python3
# The release that CI tests. Any that pyproject.toml admits will do: make test TORCH=torch
TORCH ?= torch==2.13.0
BIN := .venv/bin

.PHONY: demo test lint docs peers benchmark gpu-report

demo: .venv/examples.done
	$(BIN)/python examples/dictionary_learning.py

test: .venv/test.done
	$(BIN)/python -m pytest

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
	$(BIN)/python -m benchmarks.gpu $(ARGS)

.venv/torch.done:
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet "$(TORCH)"
	touch $@

.venv/%.done: .venv/torch.done pyproject.toml
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
