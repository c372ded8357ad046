# Each target sets up what it needs in .venv. Only Python 3.11 or later and make are required.
PYTHON ?= python3
VENV ?= .venv
export PATH := $(abspath $(VENV))/bin:$(PATH)

.PHONY: quickstart example valley modflow test quick lint format speed paper

quickstart: $(VENV)/with-mpich $(VENV)/with-models
	$(VENV)/bin/mpiexec -n 2 $(VENV)/bin/hpc-kle run jobs/quickstart.toml --out results/quickstart

example: $(VENV)/with-mpich $(VENV)/with-models $(VENV)/with-example modflow
	$(VENV)/bin/mpiexec -n 2 $(VENV)/bin/python -m mpi4py jobs/basin/study.py results/basin

valley: $(VENV)/with-mpich $(VENV)/with-models modflow
	$(VENV)/bin/mpiexec -n 2 $(VENV)/bin/hpc-kle run jobs/valley/job.toml --out results/valley
	$(VENV)/bin/python jobs/valley/picture.py results/valley results/valley.png

modflow: | $(VENV)/bin/pip
	command -v mf6 || bash .ci/modflow $(VENV)

test: $(VENV)/with-mpich $(VENV)/with-models $(VENV)/with-example $(VENV)/with-test
	$(VENV)/bin/pytest -n 2 --dist loadgroup

quick: $(VENV)/with-models $(VENV)/with-test
	$(VENV)/bin/pytest -n 2 --dist loadgroup --quiet -m quick

format: $(VENV)/with-lint
	$(VENV)/bin/ruff check --fix-only .
	$(VENV)/bin/ruff format .

lint: $(VENV)/with-lint
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

speed: $(VENV)/with-peers
	$(VENV)/bin/python -m scaling.speed

paper: $(VENV)/with-mpich
	$(VENV)/bin/python -m scaling.paper

$(VENV)/bin/pip:
	$(PYTHON) -m venv $(VENV)

# A stamp for each extra of pyproject.toml that has been installed.
$(VENV)/with-%: pyproject.toml | $(VENV)/bin/pip
	$(VENV)/bin/python -m pip install --quiet --editable ".[$*]"
	touch $@
