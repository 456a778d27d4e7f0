# make demo | test | docs | lowest | bench | questions | sweep | survey | calibrate | lint | clean. Each sets up .venv as it needs.

PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check

PREFIXES := /usr /usr/local /opt/homebrew $(CONDA_PREFIX)
CHOLMOD_H := $(firstword $(wildcard $(foreach prefix,$(PREFIXES), \
	$(prefix)/include/suitesparse/cholmod.h $(prefix)/include/cholmod.h)))

.PHONY: demo test docs lowest bench questions sweep survey calibrate lint clean cholmod

demo: cholmod
	$(BIN)/python bench/demo.py

test: $(VENV)/has-test cholmod
	$(BIN)/python -m pytest $(ARGS)

# The site, at build/site/index.html. ARGS=--update-figures also rewrites the figures in docs/guides.
docs: $(VENV)/has-docs
	$(BIN)/python docs/site/build.py $(ARGS)

# The tests, with each dependency at the floor that pyproject.toml gives it. Use PYTHON=python3.10.
lowest:
	$(PYTHON) -m venv build/lowest
	grep -oE '"[a-z]+(\[[a-z,]+\])?>=[0-9.]+' pyproject.toml | grep -v setuptools | \
		sed -E 's/"|\[.*\]//g; s/>=/==/' >build/lowest/floors.txt
	build/lowest/bin/python -m pip install --quiet --constraint build/lowest/floors.txt --editable ".[test]"
	build/lowest/bin/python -m pytest $(ARGS)

# ARGS=--slow-peer adds the peers that take minutes.
bench: $(VENV)/has-bench cholmod
	$(BIN)/python -m pytest bench --quiet --benchmark-quiet $(ARGS)

questions: $(VENV)/has-bench cholmod
	$(BIN)/python bench/real_jobs.py $(ARGS)

sweep: cholmod
	$(BIN)/python bench/sweep.py $(ARGS)

survey: $(VENV)/has-bench cholmod
	OPENBLAS_NUM_THREADS=1 $(BIN)/python bench/survey.py $(ARGS)

calibrate: $(VENV)/has-bench cholmod
	$(BIN)/python bench/calibrate.py $(ARGS)

# mypy finds the kernels only under the name that they are installed by. typed_script is a user's script.
lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports --no-cache
	mkdir -p build/typed && ln -sfn ../../kernels build/typed/sparsemarg_kernels
	MYPYPATH=build/typed:tests $(BIN)/mypy -p sparsemarg -p sparsemarg_kernels -m typed_script

clean:
	rm -rf $(VENV) build dist *.egg-info

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --editable .
	touch $@

$(VENV)/has-%: $(VENV)/installed
	$(INSTALL) --editable ".[$*]"
	touch $@

ifdef CHOLMOD_H
cholmod: $(VENV)/tried-cholmod
else
cholmod: $(VENV)/installed
	@echo "SuiteSparse's headers were not found, so SciPy will factorise large sparse systems."
	@echo "CHOLMOD is faster. For it, install libsuitesparse-dev (Debian, Ubuntu), suitesparse-devel"
	@echo "(Fedora) or suite-sparse (Homebrew), and run make again."
endif

$(VENV)/tried-cholmod: $(VENV)/installed
	@CPPFLAGS="-I$(dir $(CHOLMOD_H)) $(CPPFLAGS)" $(INSTALL) --editable ".[cholmod]" && touch $@ || \
		echo "scikit-sparse did not build (it needs a C++ compiler), so SciPy will factorise instead."
