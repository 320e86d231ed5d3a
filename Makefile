# Run `make` for the list of targets. ARGS goes to pytest or to the benchmarks.
export PATH := $(CURDIR)/.venv/bin:$(PATH)
export OMP_NUM_THREADS := 1
export OPENBLAS_NUM_THREADS := 1
# Unless told otherwise, Open MPI refuses root, and more ranks than cores.
export OMPI_ALLOW_RUN_AS_ROOT := 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM := 1
export OMPI_MCA_rmaps_base_oversubscribe := 1
export PRTE_MCA_rmaps_default_mapping_policy := :oversubscribe

# Where setup could not build .venv, it built the image.
native_or_container = $$([ -f .venv/installed ] && echo env || echo scripts/container.sh $(1))

.PHONY: help setup demo test test-all lint check-packaging benchmark container-demo container-test

help:
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "make %-16s %s\n", $$1, $$2}' Makefile

setup: ## build .venv with dgtime and DOLFINx
	@scripts/setup.sh || { [ $$? = 3 ] && scripts/container.sh; }

demo: setup ## solve a 2D case on two ranks
	@$(call native_or_container,--results) scripts/demo.sh

test: setup ## run the tests, except the slow ones
	@$(call native_or_container) python -m pytest -m "not slow" $(ARGS)

test-all: setup ## run all the tests
	@$(call native_or_container) python -m pytest $(ARGS)

lint: ## check style, types, import layers and the Dockerfile
	@scripts/setup.sh dev
	.venv/bin/ruff check
	.venv/bin/ruff format --check
	.venv/bin/mypy
	.venv/bin/lint-imports
	.venv/bin/hadolint docker/Dockerfile

check-packaging: ## install the built wheel and the Git URL afresh, and solve a case with each
	@scripts/setup.sh dev
	scripts/check-packaging.sh

benchmark: ## race the rival methods and measure the scaling
	@scripts/setup.sh test,benchmarks
	.venv/bin/python -m benchmarks $(ARGS)

container-demo: ## solve the demo's case in the container
	scripts/container.sh --results scripts/demo.sh

container-test: ## run the tests in the container, except the slow ones
	scripts/container.sh python -m pytest -m "not slow" $(ARGS)
