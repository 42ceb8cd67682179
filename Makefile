PYTHON ?= python3.11
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: install demo test test-service cluster test-cluster test-upgrade lint pins

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	@echo "Installing pinned dependencies; TensorFlow makes this take a few minutes."
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -e ".[dev]"
	@touch $@

demo: install
	@$(BIN)/glyco demo

test: install
	$(BIN)/pytest -n 2 --dist worksteal

# Needs chromium on the PATH.
test-service: install
	$(BIN)/pytest -m service -n 2

# Redis, PostgreSQL and two Celery workers on loopback, until Ctrl-C.
cluster: install
	PATH="$(abspath $(BIN)):$$PATH" deploy/local-cluster.sh

test-cluster: install
	PATH="$(abspath $(BIN)):$$PATH" deploy/local-cluster.sh pytest -m cluster

test-upgrade: install
	$(BIN)/pytest -m upgrade

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Resolves afresh, and pins the result.
pins:
	rm -rf build/pins
	$(PYTHON) -m venv build/pins
	build/pins/bin/python -m pip install --quiet -e ".[dev]"
	build/pins/bin/python -m pip freeze --exclude-editable > constraints.txt
