PYTHON ?= python3
# The demo needs only the core dependencies, so it gets a small environment of its own.
CORE := .venv
DEV := .venv-dev
IBM := .venv-ibm
# One thread a worker, or the workers fight over the cores.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
PYTEST := $(ONE_THREAD) $(DEV)/bin/python -m pytest -q -n auto --maxprocesses 4

.PHONY: demo test slow quick coverage fuzz preview lint docs notebooks wheel ibm benchmarks

demo: $(CORE)/installed
	$(CORE)/bin/python demos/thermal_state.py

test: $(DEV)/installed
	$(PYTEST)

# The cases that conftest.py leaves out of `make test`, for their time.
slow: $(DEV)/installed
	ONLY_SLOW_TESTS=1 $(PYTEST)

# Every layer, without the slow parts: JAX, torch, plugins, other processes and wide sweeps.
QUICK := pl_uhlmann tests/math tests/readers tests/qsp tests/gradients tests/protocols/test_codes.py \
	tests/circuits/test_circuits.py tests/templates/test_transform.py tests/test_released.py \
	tests/measurements/test_measurement.py tests/measurements/test_routing.py \
	tests/engines/test_conformance.py tests/analysis/test_channels.py tests/services/test_checkpoint.py
quick: $(DEV)/installed
	$(PYTEST) $(QUICK) -k "not (jax or jit or torch or killed or flat_tail or tenpy)"

# The lines that no test runs. Open htmlcov/index.html afterwards.
coverage: $(DEV)/installed
	$(PYTEST) --cov=pl_uhlmann --cov-report=term:skip-covered --cov-report=html $(TESTS)

# Fresh seeds each time, unless FUZZ_FIRST is given.
fuzz: $(DEV)/installed
	FUZZ_FIRST=$${FUZZ_FIRST:-$$(date +%s)} FUZZ_COUNT=$${FUZZ_COUNT:-3000} \
		$(PYTEST) tests/test_random_programs.py

# PennyLane's next release, past our pin, which needs a later Python than 3.11. Not part of CI.
PREVIEW_PYTHON ?= python3.13
preview:
	$(PREVIEW_PYTHON) -m venv .venv-preview
	.venv-preview/bin/python -m pip install --quiet -e . pytest
	.venv-preview/bin/python -m pip install --quiet --upgrade --pre pennylane pennylane-lightning
	FUZZ_COUNT=100 .venv-preview/bin/python -m pytest -q tests/_internals tests/engines \
		tests/measurements tests/test_random_programs.py tests/test_released.py

lint: $(DEV)/installed
	$(DEV)/bin/ruff check .
	$(DEV)/bin/ruff format --check .
	$(DEV)/bin/mypy
	$(DEV)/bin/lint-imports --no-cache

# Not --quiet, which would hide the warnings from --strict too.
docs: $(DEV)/installed
	$(DEV)/bin/mkdocs build --strict

notebooks: $(DEV)/installed
	$(ONE_THREAD) $(DEV)/bin/python .ci/run_notebooks.py $(NOTEBOOK_FLAGS)

wheel:
	$(PYTHON) .ci/check_install.py $(WHEEL_FLAGS)

ibm: $(IBM)/installed
	$(ONE_THREAD) $(IBM)/bin/python -m pytest -q tests/services/test_ibm.py \
		tests/services/test_services.py -k "ibm or remote"

benchmarks: $(DEV)/installed
	for script in benchmarks/[a-z]*.py; do $(DEV)/bin/python $$script || exit 1; done

$(CORE)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(CORE)
	$(CORE)/bin/python -m pip install --quiet -c constraints.txt -e .
	touch $@

# The two commands that the manual gives to users of IBM's processors.
$(IBM)/installed: pyproject.toml constraints.txt .ci/ibm.txt
	$(PYTHON) -m venv $(IBM)
	$(IBM)/bin/python -m pip install --quiet --no-compile -c constraints.txt -e ".[qiskit]" pytest
	$(IBM)/bin/python -m pip install --quiet --no-compile --no-warn-conflicts -r .ci/ibm.txt
	touch $@

$(DEV)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(DEV)
	$(DEV)/bin/python -m pip install --quiet --no-compile -c constraints.txt -e ".[dev]"
	# On every core, where pip would use one. Some packages ship files that do not compile.
	$(DEV)/bin/python -W ignore -m compileall -qq -j 0 $(DEV)/lib pl_uhlmann || true
	touch $@
