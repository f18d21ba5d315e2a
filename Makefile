PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable
# pip would compile on one core, and the libraries' own tests too.
COMPILE := $(BIN)/python -m compileall -qq -j 0 -x '/site-packages/.*/tests/' $(VENV)/lib bidsapp

# Without cached bytecode, every command that a test starts compiles boldalign again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test quick lint docs benchmark pins clean

demo: $(VENV)/.installed
	$(BIN)/boldalign-demo demo

test: lint docs
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadgroup --quiet

quick: $(VENV)/.installed-test
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist loadgroup --quiet -m "not slow"

lint: $(VENV)/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-test
	$(BIN)/mkdocs build --strict

benchmark: $(VENV)/.installed-test
	status=0; for script in commands.py report.py group.py multiband.py 'scale.py glm decode'; do \
		$(BIN)/python benchmarks/$$script || status=1; done; exit $$status

# Record the versions in the environment as the tested ones.
pins: $(VENV)/.installed-test
	$(BIN)/python -m pip freeze --exclude-editable > constraints.txt

clean:
	rm -rf $(VENV) demo site benchmarks/work

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "boldalign needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) .
	-$(COMPILE)
	touch $@

$(VENV)/.installed-test: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) '.[test]'
	-$(COMPILE)
	touch $@ $(VENV)/.installed
