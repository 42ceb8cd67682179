PYTHON ?= python3.11
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: install demo ui test test-slow test-service cluster test-cluster test-upgrade test-tutorial soak lint docs pins

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	@echo "Installing pinned dependencies; TensorFlow makes this take a few minutes."
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt -e ".[dev]"
	@touch $@

demo: install
	@$(BIN)/glyco demo

# The Dagster UI on the demo's home, which is made first if there is none.
ui: install
	@test -f glyco-demo/orders.toml || $(BIN)/glyco demo
	@$(BIN)/glyco ui --home glyco-demo

test: install
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal

test-slow: install
	OMP_NUM_THREADS=1 $(BIN)/pytest -m slow -n 2 --dist worksteal

# Needs chromium on the PATH.
test-service: install
	$(BIN)/pytest -m service -n 2

# Redis, PostgreSQL and two Celery workers on loopback, until Ctrl-C.
cluster: install
	PATH="$(abspath $(BIN)):$$PATH" deploy/local-cluster.sh

test-cluster: install
	PATH="$(abspath $(BIN)):$$PATH" deploy/local-cluster.sh pytest -m cluster

# Keeps the old releases' homes in build/old-homes, or in GLYCO_OLD_HOMES.
test-upgrade: install
	$(BIN)/pytest -m upgrade -n 2

test-tutorial: install
	OMP_NUM_THREADS=1 PATH="$(abspath $(BIN)):$$PATH" $(BIN)/pytest -m tutorial

KILLS ?= 200
SEED ?= 0
soak: install
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 \
		$(BIN)/python -m glyco_pipeline_tests.soak --kills $(KILLS) --seed $(SEED)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: install
	$(BIN)/python docs/generate.py

# Resolves afresh, and pins the result.
pins:
	rm -rf build/pins
	$(PYTHON) -m venv build/pins
	build/pins/bin/python -m pip install --quiet -e ".[dev]"
	build/pins/bin/python -m pip freeze --exclude-editable > constraints.txt
