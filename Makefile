# The newest JAX needs Python 3.12, so take the first of these that runs.
PYTHONS := python3 python3.14 python3.13 python3.12
NEW_PYTHON ?= $(firstword $(foreach python,$(PYTHONS),$(shell \
	$(python) -c 'import sys; sys.exit(sys.version_info < (3, 12))' 2>/dev/null && echo $(python))))
PYTHON ?= $(or $(NEW_PYTHON),python3)
VENV ?= .venv
EXTRAS ?= dev,plot,sparse
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-exhaustive test-versions lint docs bench clean

demo: $(VENV)/.runtime
	$(BIN)/python examples/maxcut.py

test: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "not slow"

test-slow: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "slow and not exhaustive"

test-exhaustive: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m exhaustive

test-versions:
	$(if $(NEW_PYTHON),,$(error Set NEW_PYTHON to a Python of 3.12 or later))
	$(MAKE) test VENV=.venv-oldest EXTRAS=dev,plot PINS="jax==0.7.2 jaxlib==0.7.2"
	$(MAKE) test VENV=.venv-newest PYTHON=$(NEW_PYTHON) PINS="--upgrade jax jaxlib"

docs: $(VENV)/.dev
	$(BIN)/python docs/site/build.py

bench: $(VENV)/.dev
	$(BIN)/python benchmarks/compare.py
	$(BIN)/python benchmarks/first_call.py
	$(BIN)/python benchmarks/precisions.py
	$(BIN)/python benchmarks/scaling.py
	$(BIN)/python benchmarks/autodiff_peers.py
	$(BIN)/python benchmarks/convergence.py
	$(BIN)/python benchmarks/many_leaves.py
	$(BIN)/python benchmarks/registrations.py
	$(BIN)/python benchmarks/training.py
	$(BIN)/python benchmarks/tables.py
	$(BIN)/python benchmarks/accelerator.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

clean:
	rm -rf $(VENV) .venv-oldest .venv-newest build dist *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$(EXTRAS)]' $(PINS)
	touch $@
