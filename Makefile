# Each target sets up .venv and installs the built wheel there, so that it tests what users get.
PYTHON ?= python3
BIN := .venv/bin
LOWEST := .venv-lowest
SOURCES := setup.cfg pyproject.toml $(shell find arrival base benchmarks cli filters mhe qp -type f -not -path '*/__pycache__/*')
# Each worker starts in its own part of the suite, so that they compile different kernels.
IN_PARALLEL := -n auto --dist worksteal
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1

.PHONY: study test test-lowest lint accuracy speed notebooks clean

study: .venv/installed
	$(BIN)/arrival-mhe study --out study

test: .venv/tools
	$(BIN)/pytest -q $(IN_PARALLEL)

# The same tests with each dependency at its lower bound in setup.cfg, and the others as new as those allow.
# It starts from nothing, since pip would keep an indirect dependency that is no longer the newest.
LOWEST_TESTS ?= $(IN_PARALLEL)
test-lowest:
	rm -rf $(LOWEST) build
	$(PYTHON) -m venv $(LOWEST)
	$(LOWEST)/bin/python .ci/lowest.py setup.cfg > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/pip install -q --no-compile --constraint $(LOWEST)/constraints.txt ".[bench,cluster,nonlinear,test]"
	$(LOWEST)/bin/pytest -q $(LOWEST_TESTS)

accuracy: .venv/installed
	$(BIN)/arrival-mhe bench accuracy

speed: .venv/tools
	$(BIN)/arrival-mhe bench speed

notebooks: .venv/tools
	$(BIN)/jupyter execute --inplace notebooks/*.ipynb

lint: .venv/tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	$(BIN)/mypy

clean:
	rm -rf .venv $(LOWEST) build dist study *.egg-info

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
