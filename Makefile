# Each target sets up .venv and installs the built wheel there, so that it tests what users get.
PYTHON ?= python3
BIN := .venv/bin
SOURCES := setup.cfg pyproject.toml $(shell find arrival benchmarks cli filters mhe qp -type f -not -path '*/__pycache__/*')
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1

.PHONY: study test lint accuracy speed notebooks clean

study: .venv/installed
	$(BIN)/arrival-mhe study --out study

test: .venv/tools
	$(BIN)/pytest -q -n auto

accuracy: .venv/installed
	$(BIN)/arrival-mhe bench accuracy

speed: .venv/tools
	$(BIN)/arrival-mhe bench speed

notebooks: .venv/tools
	$(BIN)/jupyter execute --inplace notebooks/*.ipynb

lint: .venv/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

clean:
	rm -rf .venv build dist study *.egg-info

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: $(SOURCES) | $(BIN)/pip
	@echo "Building and installing the wheel; the first time takes a minute or two"
	rm -rf build dist
	$(BIN)/pip wheel -q --no-deps --wheel-dir dist .
	$(BIN)/pip uninstall -q -y arrival-mhe 2>/dev/null
	$(BIN)/pip install -q --no-compile dist/*.whl
	touch $@

.venv/tools: .venv/installed
	$(BIN)/pip install -q --no-compile "$$(echo dist/*.whl)[test,lint]"
	touch $@
