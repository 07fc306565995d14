PYTHON ?= python3
BIN := .venv/bin
# The tests run in parallel already, and idle BLAS threads spin.
export OPENBLAS_NUM_THREADS := 1
# With no cached bytecode, each daemon that a test starts would compile SciPy again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-systemd lint validate soak bench clean

demo: .venv/installed
	$(BIN)/stabvard demo $(ARGS)

test: .venv/installed-dev
	scripts/fetch-tools.sh
	$(BIN)/pytest -n 4 --dist worksteal $(ARGS)

# It needs root, mmdebstrap, e2fsprogs and qemu-system-x86.
test-systemd: .venv/installed-dev
	$(BIN)/pytest -x --durations=0 tests/vm/under_systemd.py $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

validate: .venv/installed-dev
	$(BIN)/python -m tests.validation $(ARGS)

soak: .venv/installed-dev
	scripts/fetch-tools.sh
	$(BIN)/python -m benchmarks.soak $(ARGS)

bench: .venv/installed-dev
	scripts/fetch-tools.sh
	$(BIN)/python -m benchmarks $(ARGS)

clean:
	rm -rf .venv .tools dist

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --no-compile --editable '.[dev]'
	touch $@ .venv/installed
