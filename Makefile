# PYTHON=PATH names the interpreter. By default, scripts/ensure-venv.sh finds the version in .python-version.
BIN := .venv/bin
CLUSTER_BIN := .venv/cluster/bin
PEERS_BIN := .venv/peers/bin
# Python compiles a module on its first import, and most modules are never imported.
PIP_INSTALL := -m pip install --quiet --no-compile
PRINT_SITE_PACKAGES := import sysconfig; print(sysconfig.get_path("purelib"))
# The directory of the public cohorts that docs/benchmarks.md lists. Without it, the benchmarks leave them out.
DATA ?= $(wildcard ../shared/data)
DATA_OPTION := $(if $(DATA),--data $(DATA))

# The tests start hundreds of processes, each of which would compile the project again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install run test lint docs docs-output cluster bench bench-long bench-speed gpu paper paper-quick FORCE

install: .venv/installed

# The script leaves a valid environment untouched, so the targets that depend on this file stay up to date.
.venv/pyvenv.cfg: FORCE
	@sh scripts/ensure-venv.sh .venv "$(PYTHON)"

.venv/installed: EXTRAS := dev
.venv/runnable: EXTRAS := examples
.venv/installed .venv/runnable: .venv/pyvenv.cfg pyproject.toml constraints.txt
	$(BIN)/python $(PIP_INSTALL) --constraint constraints.txt --editable '.[$(EXTRAS)]'
	touch $@

# Create an environment that imports from .venv whatever it lacks. Its own packages never change .venv.
define create_overlay
	$(BIN)/python -m venv --clear --without-pip $(@D)
	@$(BIN)/python -c '$(PRINT_SITE_PACKAGES)' > "$$($(@D)/bin/python -c '$(PRINT_SITE_PACKAGES)')/base.pth"
endef

.venv/cluster/installed: .venv/installed constraints-cluster.txt
	$(create_overlay)
	$(CLUSTER_BIN)/python $(PIP_INSTALL) --constraint constraints-cluster.txt --editable '.[cluster]'
	touch $@

.venv/peers/installed: .venv/installed
	$(create_overlay)
	$(PEERS_BIN)/python $(PIP_INSTALL) --constraint constraints.txt --editable '.[peers]'
	$(PEERS_BIN)/python $(PIP_INSTALL) --no-deps scikit-survival
	touch $@

run: .venv/runnable
	$(BIN)/enns example ad_data nonlinear liver_cancer
	$(BIN)/enns run ad_data
	$(BIN)/enns run nonlinear
	$(BIN)/enns run liver_cancer

test: install
	$(BIN)/pytest -q --numprocesses 2 --dist loadfile --no-loadscope-reorder -m 'not cluster'

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache --no-logo
	$(BIN)/mypy

docs: install
	$(BIN)/python -m sphinx --quiet --fail-on-warning --fresh-env docs build/docs

docs-output: install
	$(BIN)/python tests/docs/pages.py

cluster: .venv/cluster/installed
	$(CLUSTER_BIN)/python -m pytest -q -s -m cluster tests/cluster tests/assets tests/cli

bench: install
	$(BIN)/python -m benchmarks $(DATA_OPTION)
	$(BIN)/python -m benchmarks.speed --quick

bench-long: .venv/peers/installed
	$(PEERS_BIN)/python -m benchmarks --long $(DATA_OPTION)

bench-speed: .venv/peers/installed
	$(PEERS_BIN)/python -m benchmarks.speed $(DATA_OPTION)
	$(if $(DATA),$(PEERS_BIN)/python -m benchmarks.interfaces $(DATA_OPTION))
	$(PEERS_BIN)/python -m benchmarks.reading
	$(PEERS_BIN)/python -m benchmarks.pipeline $(DATA_OPTION)

gpu: install
	$(BIN)/pytest -q --gpu tests/cli/test_gpu.py tests/estimators tests/utils/test_devices.py
	$(BIN)/python -m benchmarks.gpu

paper: install
	$(BIN)/python -m benchmarks.paper $(DATA_OPTION)

paper-quick: install
	$(BIN)/python -m benchmarks.paper --seeds 2 --max-seeds 8 --only next_pick false_positives real_cohorts $(DATA_OPTION)
