PYTHON ?= python3
NEWEST_PYTHON ?= python3.13
OLDEST_PYTHON ?= python3.11
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.installed
AS_INSTALLED := $(VENV)/as-installed
SITE := build/site
PEERS := .venv-bench
BENCHMARKS := scripts/benchmarks
ONLY ?= $(filter-out timing shapes modelling plain_envs,$(basename $(notdir $(wildcard $(BENCHMARKS)/*.py))))

# Installing compiles no bytecode, which is quick as long as Python may cache what it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: install demo test short-tests test-all quick lint docs bench compatibility .venv-newest .venv-lowest

install: $(READY)

$(READY): pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable ".[cluster,dev]"
	touch $@

demo: $(READY)
	$(BIN)/edp-gym compare scripts/studies/demo.toml --jobs 2

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	@# import-linter reads one folder, so it is shown the package as a wheel lays it out.
	rm -rf $(AS_INSTALLED) && mkdir $(AS_INSTALLED) && cp -R edp_gym $(AS_INSTALLED)
	cp -R agents envs $(AS_INSTALLED)/edp_gym
	cd $(AS_INSTALLED) && ../bin/lint-imports --no-cache --no-logo $(CURDIR)/pyproject.toml

$(VENV)/.docs-installed: $(READY)
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable ".[docs]"
	touch $@

# From scratch, since Sphinx checks the links of only those pages that it rebuilds.
docs: $(VENV)/.docs-installed
	rm -rf $(SITE)
	$(BIN)/sphinx-build --quiet --fail-on-warning --doctree-dir $(SITE)/.doctrees docs $(SITE)
	@echo "Open $(SITE)/index.html"

$(PEERS)/.installed: pyproject.toml constraints.txt $(BENCHMARKS)/peers.txt
	$(PYTHON) -m venv $(PEERS)
	$(PEERS)/bin/pip install --quiet --constraint constraints.txt --editable ".[cluster]" \
		--requirement $(BENCHMARKS)/peers.txt
	# Without their own requirements: CUDA for the one, and an old NumPy for the other.
	$(PEERS)/bin/pip install --quiet --no-deps mdpax==0.2.2 bettermdptools==0.9.0
	touch $@

bench: $(PEERS)/.installed
	for name in $(ONLY); do rm -rf $(PEERS)/cache; echo "== $$name"; \
		NUMBA_CACHE_DIR=$(PEERS)/cache $(PEERS)/bin/python $(BENCHMARKS)/$$name.py || exit; done

QUICK := agents/test_exact.py envs/test_registry.py models/test_transition_table.py inventory/sales \
	experiments/test_study_file.py models/test_noise.py models/test_tabular.py theory

quick: lint
	$(BIN)/pytest --quiet --numprocesses 2 $(addprefix tests/,$(QUICK))

# Two processes fill two cores, so the libraries' own threads would only wait for each other.
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest --quiet --numprocesses 2 --dist worksteal

# Linting uses one core, so the tests begin beside it.
test: $(READY)
	$(MAKE) --no-print-directory --jobs 2 lint short-tests

short-tests: $(READY)
	$(PYTEST) -m "not long"

test-all: lint
	$(PYTEST)

# Both ends of the ranges in pyproject.toml. The venvs are made afresh, to meet new releases.
.venv-newest: INTERPRETER = $(NEWEST_PYTHON)
.venv-newest: RESOLUTION = highest
.venv-lowest: INTERPRETER = $(OLDEST_PYTHON)
.venv-lowest: RESOLUTION = lowest-direct

# Torch is several GB, so it and SB3 are left out, along with the tests that need them.
LEFT_OUT := torch stable-baselines3 sb3-contrib
NEEDS_TORCH := test_sb3_gives_the_users_own_feasible_actions \
	test_the_commands_take_a_problem_from_a_file \
	test_sb3_trains_on_listed_values_and_is_paid_the_final_reward \
	test_other_agents_keep_to_a_shared_stock

.venv-newest .venv-lowest:
	$(INTERPRETER) -m venv --clear $@
	$@/bin/pip install --quiet --constraint constraints.txt uv hypothesis pytest pytest-xdist
	printf '%s\n' $(LEFT_OUT) > $@/left-out.txt
	$@/bin/uv pip install --quiet --python $@ --upgrade --resolution $(RESOLUTION) \
		--excludes $@/left-out.txt --editable .

compatibility: .venv-newest .venv-lowest
	status=0; for venv in $^; do echo "== $$venv"; \
		NUMBA_CACHE_DIR=$(CURDIR)/$$venv/cache $$venv/bin/pytest --quiet --numprocesses 2 \
			-k 'test$(foreach name,$(NEEDS_TORCH), and not $(name))' \
			tests/runtime/compiler tests/runtime/rng tests/models/problems || status=1; \
	done; exit $$status
