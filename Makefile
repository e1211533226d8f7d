PYTHON ?= python3
VENV ?= .venv
CASES ?= 5000
FIRST ?= 0
BIN := $(VENV)/bin

.PHONY: demo test lint docs tutorial hunt allowances benchmarks

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".[test]"
	touch $@

demo: $(VENV)/installed
	$(BIN)/odebound bound cases/oil_shale_pyrolysis.toml --plot demo.png
	$(BIN)/odebound minimize cases/oil_shale_pyrolysis.toml

test: $(VENV)/installed
	$(BIN)/python -m compileall -q odebound  # many tests start a new Python
	$(BIN)/pytest --quiet --numprocesses auto --dist worksteal

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/installed
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/manual
	@echo "The manual is in build/manual/index.html"

tutorial: $(VENV)/installed
	$(BIN)/python docs/redraw.py

hunt: $(VENV)/installed
	$(BIN)/python tests/hunt --cases $(CASES) --first $(FIRST)

allowances: $(VENV)/installed
	$(BIN)/python tests/allowances.py

benchmarks: $(VENV)/installed
	$(BIN)/pip install --quiet --editable ".[benchmarks]"
	for script in benchmarks/against_*.py; do $(BIN)/python $$script || exit 1; done
