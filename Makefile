# Every target sets up .venv by itself. All it takes is Python 3.11 or later and a C compiler.

PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
PY := $(BIN)/python
export PATH := $(BIN):$(PATH)
# For example: make test PYTEST="tests/api -k bounds"
PYTEST ?= -n auto --dist worksteal
# For example: make bench BENCH=coco
BENCH ?= speed
# The interpreters that check-install tries.
PYTHONS ?= python3.11 python3.12 python3.13

.PHONY: build test test-slow lint docs pictures demo bench dist sanitize clean
.PHONY: check-install check-oldest check-compilers check-wheel check-windows check-slurm
.PHONY: check-scipy
.DELETE_ON_ERROR:
.PRECIOUS: $(VENV)/requirements-%.txt

build: $(VENV)/requirements-build.txt
	$(PY) setup.py --quiet build_ext --inplace
	@$(PY) -c "import os, pathlib, sysconfig; \
		pathlib.Path(sysconfig.get_path('purelib'), 'basin.pth').write_text(os.getcwd())"

test: build $(VENV)/requirements-dev.txt
	$(PY) -m pytest $(PYTEST)

test-slow: build $(VENV)/requirements-dev.txt
	$(PY) -m pytest -m slow --timeout 3600 $(PYTEST)

lint: $(VENV)/requirements-dev.txt
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint $$(find basin -name '*.pyx' -o -name '*.px[di]')
	$(BIN)/mypy

docs: build $(VENV)/requirements-docs.txt
	rm -rf build/site build/doctrees
	$(PY) -m sphinx --quiet --fail-on-warning --doctree-dir build/doctrees docs build/site
	@echo "open build/site/index.html"

pictures: $(VENV)/requirements-plot.txt
	$(PY) tools/pictures.py

demo: build $(VENV)/requirements-progress.txt $(VENV)/requirements-plot.txt
	$(PY) examples/lynx_hare.py

bench: build $(VENV)/requirements-bench.txt
	$(PY) -m bench.$(BENCH)

dist: $(VENV)/requirements-dist.txt
	sh tools/dist.sh

sanitize: $(VENV)/requirements-build.txt $(VENV)/requirements-dev.txt
	sh tools/sanitize.sh

check-install: dist
	sh tools/check_install.sh $(PYTHONS)

check-oldest: dist
	sh tools/check_oldest.sh

check-compilers: $(VENV)/requirements-build.txt $(VENV)/requirements-dev.txt
	sh tools/check_compilers.sh

check-wheel: dist
	$(PY) tools/check_wheel.py

check-windows: build $(VENV)/requirements-dev.txt
	$(PY) tools/windows/check.py $(PYTEST)

check-slurm: build $(VENV)/requirements-dev.txt $(VENV)/requirements-slurm.txt
	sh tools/slurm/check.sh

check-scipy: build $(VENV)/requirements-dev.txt
	$(PY) tools/check_scipy.py

clean:
	rm -rf build dist *.egg-info
	find basin -name '*.so' -delete

$(PY):
	@$(PYTHON) -c "import sys; sys.version_info >= (3, 11) or \
		sys.exit('basin needs Python 3.11 or later: name one, as in make PYTHON=python3.12')"
	$(PYTHON) -m venv $(VENV)

# Each of these files lists one group of packages, and exists only once they are installed.
$(VENV)/requirements-%.txt: pyproject.toml | $(PY)
	$(PY) tools/requirements.py $* > $@.new
	$(PY) -m pip install --quiet --disable-pip-version-check -r $@.new
	@mv $@.new $@
