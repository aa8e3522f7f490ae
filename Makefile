PYTHON ?= python3
DEVICE ?= cpu
BIN := .venv/bin
SOURCES := torch_csep/ep/kernels/cpu/src
CPP := $(shell find $(SOURCES) -type f)

.PHONY: demo test test-slow test-aarch64 test-oldest lint docs bench paper publish

demo: .venv/ready
	$(BIN)/python examples/quickstart.py

test: .venv/ready
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "not slow"

test-slow: .venv/ready
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m slow

# It needs Debian's g++-aarch64-linux-gnu and qemu-user.
test-aarch64: .venv/ready
	mkdir -p build
	aarch64-linux-gnu-g++ -std=c++17 -O3 -fno-math-errno -ffp-contract=fast -static -pthread -I $(SOURCES) \
		tests/aarch64/runner.cpp $(SOURCES)/baseline.cpp -o build/kernels-aarch64
	$(BIN)/python -m pytest -q -n 2 -p tests.aarch64.plugin tests/ep/test_backends.py tests/ep/test_compiled_learning.py

# The lower bounds of pyproject.toml, best with PYTHON=python3.10. It downloads gigabytes.
# tensorboard 2.16 needs a protobuf and a setuptools of its own time.
test-oldest:
	$(PYTHON) -m venv .venv-oldest
	.venv-oldest/bin/python -m pip install --quiet --editable '.[test]' torch==2.4.1 numpy==1.26.4 \
		pyro-ppl==1.9.1 tensorboard==2.16.2 PyWavelets==1.5.0 scikit-learn==1.6.0 'protobuf<5' 'setuptools<80'
	.venv-oldest/bin/python -m pytest -q -n 2 --ignore tests/project

docs: .venv/ready
	$(BIN)/python docs/build.py

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/clang-format --dry-run --Werror $(CPP) tests/aarch64/runner.cpp

# DEVICE=cuda runs on a GPU. That needs a CUDA build of torch in .venv.
bench: .venv/ready
	for name in peers speed structure priors tables images dictionary hunt; do \
		$(BIN)/python -m benchmarks.$$name --device $(DEVICE) || exit; \
	done
	for name in camera pyro_comparison digits; do $(BIN)/python examples/$$name.py --device $(DEVICE) || exit; done

paper: .venv/ready
	$(BIN)/python -m benchmarks.paper

# Run the tutorials, and copy their output and all results in out/ into the docs.
publish: .venv/ready
	$(BIN)/python -m benchmarks.drawings
	$(BIN)/python -m benchmarks.publish

# torch is pinned for development only. The package itself accepts a range.
.venv/ready: pyproject.toml setup.py $(CPP)
	$(PYTHON) -m venv .venv
	@echo "Step 1 of 2: installing torch. The first time, that can take a few minutes."
	$(BIN)/python -m pip install --quiet torch==2.13.0
	@echo "Step 2 of 2: installing the other packages and compiling the kernels, in about three minutes."
	$(BIN)/python -m pip install --quiet torch==2.13.0 'triton==3.7.1; sys_platform == "linux"' --editable '.[dev]'
	touch $@
