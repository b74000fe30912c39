# Every target sets up what it needs in $(VENV).
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL ?= $(BIN)/python -m pip install --quiet

.PHONY: demo test test-all lint docs tutorials benchmarks
.PRECIOUS: $(VENV)/.with-%

demo: $(VENV)/.base
	$(BIN)/annggm demo --out demo-output --overwrite

PYTEST = $(BIN)/pytest --quiet --numprocesses auto --maxprocesses 4 --dist worksteal
test: $(VENV)/.with-test
	$(PYTEST) -m "not slow and not simulation" $(PYTEST_ARGS)

test-all: $(VENV)/.with-test
	$(PYTEST) $(PYTEST_ARGS)

lint: $(VENV)/.with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.with-docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --keep-going docs docs/_build/html

# TUTORIAL_ARGS=--inplace saves the new outputs. Those that need outside data run only with ANNGGM_DATA.
NOTEBOOKS = $(if $(ANNGGM_DATA),tutorials/*.ipynb,$(shell grep -L ANNGGM_DATA tutorials/*.ipynb))
tutorials: $(VENV)/.with-docs
	$(BIN)/jupyter-execute --timeout 600 $(TUTORIAL_ARGS) $(NOTEBOOKS)
	$(if $(TUTORIAL_ARGS),$(BIN)/python tutorials/tidy.py)

benchmarks: $(VENV)/.with-bench
	for name in defaults depth_and_donors comparisons speed existence simulation edges partners cells small_studies drivers gene_sets rewiring modules constants smoking correp_paper; do $(BIN)/python benchmarks/$$name.py || exit; done

$(VENV)/.base: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --editable .
	touch $@

$(VENV)/.with-%: $(VENV)/.base
	$(INSTALL) --editable '.[$*]'
	touch $@
