PYTHON ?= python3
DEVICE ?= cpu
DATA ?= data
BIN := .venv/bin
# Two test processes with one thread each beat one process with two.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

# Compiling modules as they are first imported is much quicker than compiling all that pip installs.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint docs pytest bench experiments planning interop

demo: .venv/installed
	$(BIN)/torchsfp demo

test: .venv/installed-test
	touch .venv/installed-docs  # the extra test includes docs
	$(MAKE) -j2 lint docs pytest

# To read the site, with its search: .venv/bin/mkdocs serve
docs: .venv/installed-docs
	$(BIN)/mkdocs build --strict

lint:
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The device tests register a device with torch, so they get processes of their own.
pytest:
	$(ONE_THREAD) $(BIN)/pytest -q -n 2 --dist worksteal
	$(ONE_THREAD) DEVICE=$(DEVICE) $(BIN)/pytest -q -n 2 --dist worksteal tests/device

bench: .venv/installed-bench .venv-interop/installed
	$(BIN)/python -m experiments bench_lasso --device $(DEVICE)
	$(BIN)/python -m experiments bench_real --data $(DATA)/regression
	$(BIN)/python -m experiments bench_scans --data $(DATA)/imaging
	$(ONE_THREAD) $(BIN)/python -m experiments bench_specialists --data $(DATA)
	$(BIN)/python -m experiments bench_networks
	$(BIN)/python -m experiments bench_sharding
	$(BIN)/python -m experiments bench_convolution
	$(BIN)/python -m experiments bench_filters
	$(BIN)/python -m experiments campaign
	$(BIN)/python -m experiments bench_patients --data $(DATA)/openkbp
	$(BIN)/python -m tests.device.workloads $(DATA)/regression
	$(BIN)/python -m experiments bench_limits --device $(DEVICE)
	.venv-interop/bin/python -m experiments bench_iterations --device $(DEVICE)
	.venv-interop/bin/python -m experiments bench_equilibrium

# Each experiment's quick mode, with the peers and the public data.
experiments: .venv/installed-test .venv/installed-bench
	$(ONE_THREAD) DATA=$(DATA) $(BIN)/pytest -q -n 2 tests/experiments

planning: .venv-planning/installed
	.venv-planning/bin/python -m experiments tg119
	.venv-planning/bin/python -m experiments bench_planning

interop: .venv-interop/installed
	.venv-interop/bin/pytest -q tests/interop/test_deepinv.py tests/test_docstrings.py -k deepinv

.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install -q --no-compile torch==2.13.0
	$(BIN)/pip install -q --no-compile -e .
	touch $@

.venv/installed-%: .venv/installed
	$(BIN)/pip install -q --no-compile -e '.[$*]'
	touch $@

# deepinv needs torchvision, which needs its own build of torch.
.venv-interop/installed: pyproject.toml
	$(PYTHON) -m venv .venv-interop
	.venv-interop/bin/pip install -q --no-compile torch==2.14.1 torchvision==0.29.1
	.venv-interop/bin/pip install -q --no-compile -e . deepinv pytest hypothesis
	touch $@

# pyRadPlan caps NumPy, and a newer pydantic breaks its photon engine.
.venv-planning/installed: pyproject.toml
	$(PYTHON) -m venv .venv-planning
	.venv-planning/bin/pip install -q --no-compile torch==2.13.0
	.venv-planning/bin/pip install -q --no-compile -e . pyradplan==0.5.0 'pydantic<2.14' suppy
	touch $@
