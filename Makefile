# Every target sets up what it needs in .venv. PYTHON must be 3.14 or later.
PYTHON ?= python$(shell cat .python-version)
BIN := .venv/bin

.PHONY: install demo test test-quick test-installs test-slurm test-container lint clean

install: .venv/.installed

demo: .venv/.installed
	$(BIN)/qsmflow-tool demo demo

test: .venv/.installed-dev
	$(BIN)/pytest -n auto --maxprocesses 4 $(PYTEST_ARGS)

test-quick: .venv/.installed-dev
	$(BIN)/pytest -n auto --maxprocesses 4 @tests/quick.txt $(PYTEST_ARGS)

test-installs: .venv/.installed-dev
	$(BIN)/python -m tests.installs.run

# These two need root on Debian, and install what they use.
test-slurm: .venv/.installed-dev
	tests/slurm/with_slurm.sh $(BIN)/pytest tests/slurm

test-container:
	docker/test_without_engine.sh

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/hadolint Dockerfile

clean:
	rm -rf .venv demo build dist *.egg-info

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

# uv is much quicker than pip for this many packages.
.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv pip install --quiet --compile-bytecode --python $(BIN)/python --editable ".[dev]"
	touch .venv/.installed $@
