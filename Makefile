PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
SERVICES := tests/service tests/cluster
PROGRAMS := tests/actors tests/delivery

.PHONY: install demo test quick quality lint

# The tests start hundreds of processes, and each would compile the package anew.
unexport PYTHONDONTWRITEBYTECODE

install: $(VENV)/installed

$(VENV)/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --constraint constraints.txt --editable .
	touch $@

$(VENV)/installed-dev: $(VENV)/installed
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@

# The first 100 steps use the untrained controller, so the run itself shows before and after.
demo: install
	$(BIN)/meshmpc train academic --steps 3000

# Tests on the real clock mostly wait, so the others fill their pauses, at the lowest priority.
# They may wait long for the processor there, so their guard against hanging is longer.
# Services with periods of a tenth of a second run one at a time, since a second one's start makes
# their steps late. One that still fails is run once more when the machine is idle, and must pass then.
# Each part lists its slowest tests, and records all durations in build/tests.
test: export OMP_NUM_THREADS = 1
test: PYTEST = $(BIN)/pytest -q --durations 15 -o cache_dir=build/tests/$(1) --junitxml build/tests/$(1)$(2).xml
test: $(VENV)/installed-dev
	rm -rf build/tests
	nice -n 19 $(call PYTEST,core) --timeout 1500 -n 2 --dist worksteal tests $(addprefix --ignore ,$(SERVICES) $(PROGRAMS)) & \
	$(call PYTEST,services) $(SERVICES); services=$$?; \
	$(call PYTEST,programs) -n 2 --dist loadfile $(PROGRAMS); programs=$$?; \
	wait $$! && \
	{ test $$services = 0 || $(call PYTEST,services,-again) --last-failed $(SERVICES); } && \
	{ test $$programs = 0 || $(call PYTEST,programs,-again) --last-failed $(PROGRAMS); }

# Long runs that judge how well models and policies are learned. CI keeps a short one of each kind.
quality: export OMP_NUM_THREADS = 1
quality: $(VENV)/installed-dev
	$(BIN)/pytest -n 2 --dist worksteal benchmarks/test_learning_quality.py

# The core against independent answers, with no Ray and no server.
quick: $(VENV)/installed-dev
	$(BIN)/pytest -n 2 tests/mpc tests/plant tests/scenario tests/files \
		--ignore tests/scenario/test_forms.py --ignore tests/files/test_properties.py \
		tests/trust/test_verdicts.py tests/verbs/test_solve.py tests/verbs/test_process_models.py

# mypy and import-linter do not follow package-dir, so they read an installed copy.
lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build
	$(BIN)/pip install --quiet --no-deps --target build/installed .
	cd build/installed && $(BIN)/mypy --config-file ../../pyproject.toml --cache-dir ../../.mypy_cache -p meshmpc
	cd build/installed && $(BIN)/lint-imports --no-cache --config ../../pyproject.toml
	rm -rf build
