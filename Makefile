# `make demo` and `make test` do all set-up, in throw-away virtual environments.
PYTHON ?= python3
PIP = -m pip install --quiet --no-compile --disable-pip-version-check
PYTEST = -m pytest --quiet --numprocesses 2 --dist worksteal
# In one process, since each would compile all kernels for itself.
GPU_PYTEST = -m pytest --quiet
KERNELS = $(wildcard $(addprefix gpu_registration/compute/,kernels/* filter/* native/*))
SOURCES = $(shell find gpu_registration -name "*.py")
# A sourced ROS brings pytest plugins of its own, which newer pytest refuses.
export PYTEST_DISABLE_PLUGIN_AUTOLOAD = 1
export PYTEST_PLUGINS = xdist.plugin
# The tests run side by side, and the idle threads of each one's BLAS would spin on the other's core.
test test-numpy1 sanitize: export OPENBLAS_NUM_THREADS = 1

unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-numpy1 sanitize benchmarks environments

demo: .venv/built
	.venv/bin/python -m gpu_registration demo

test: .venv/built .venv/tools
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/python -m mypy
	.venv/bin/python $(PYTEST)
	.venv/bin/python $(GPU_PYTEST) test/gpu

# NumPy 1.x, as on Humble and Jazzy, so CuPy 13; ouster-sdk with the old rosbags that it pins; no ROS.
# This tests the package as pip installs it, not the source tree.
test-numpy1: .venv-numpy1/built
	cd test && ../.venv-numpy1/bin/python $(PYTEST) -m "not slow"
	cd test && ../.venv-numpy1/bin/python $(GPU_PYTEST) gpu

# The kernels under AddressSanitizer and UBSan, with every index checked.
sanitize: build/sanitized/built
	cd build/sanitized/lib && ASAN_OPTIONS=detect_leaks=0 \
	  LD_PRELOAD="$$(g++ -print-file-name=libasan.so) $$(g++ -print-file-name=libstdc++.so)" \
	  $(CURDIR)/.venv-numpy1/bin/python $(PYTEST) -m kernels $(CURDIR)/test

benchmarks: .venv/built
	.venv/bin/python $(PIP) kiss-icp small_gicp genz-icp rko-lio kiss-matcher kiss-slam
	.venv/bin/python -m benchmarks

environments: .venv/tools .venv-numpy1/built

.venv/made: scripts/make_environment.py
	$(PYTHON) $< .venv && touch $@

.venv/built: .venv/made setup.py $(KERNELS)
	.venv/bin/python $(PIP) --editable . && touch $@

.venv/tools: .venv/made | .venv/built
	.venv/bin/python $(PIP) pytest pytest-xdist hypothesis "ruff~=0.17.8" "mypy~=2.5.0" types-PyYAML \
	  types-tqdm "laspy[lazrs]" pye57 velodyne-decoder cupy-cuda12x nvidia-cuda-nvrtc-cu12 \
	  nvidia-cuda-runtime-cu12 && touch $@

.venv-numpy1/built: setup.py $(KERNELS) $(SOURCES)
	$(PYTHON) -m venv .venv-numpy1
	.venv-numpy1/bin/python $(PIP) "numpy<2" setuptools ".[test,ouster,velodyne,cuda12]" && touch $@

build/sanitized/built: .venv-numpy1/built
	GPU_REGISTRATION_SANITIZE=1 .venv-numpy1/bin/python setup.py --quiet build \
	  --build-base $(@D) --build-lib $(@D)/lib && touch $@
