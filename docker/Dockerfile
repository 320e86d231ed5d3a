# dgtime on Debian 13's own DOLFINx, PETSc and Open MPI. Build from the top of the checkout:
#   docker build -f docker/Dockerfile -t dgtime .
ARG BASE=debian:13-slim
FROM ${BASE}

# Debian's stable release fixes the versions; exact pins would break at each security update.
# hadolint ignore=DL3008
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        ca-certificates gcc libopenblas0-pthread make openmpi-bin python3-dev \
        python3-dolfinx python3-matplotlib python3-scipy python3-venv \
    && rm -rf /var/lib/apt/lists/* \
    && python3 -m venv --system-site-packages /opt/venv \
    && useradd --uid 1000 --create-home dgtime \
    && install -d -o dgtime -g dgtime /dgtime

# HOME holds the compiled forms, and must be writable under any `docker run --user`.
# Open MPI may start more ranks than cores, and may run as the root of a rootless engine. It talks
# through shared memory: for several hosts, set OMPI_MCA_btl=self,sm,tcp.
ENV PATH=/opt/venv/bin:/usr/local/bin:/usr/bin:/bin \
    HOME=/tmp \
    LANG=C.UTF-8 \
    OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1 \
    PRTE_MCA_rmaps_default_mapping_policy=:oversubscribe \
    OMPI_MCA_btl=self,sm \
    OMPI_MCA_pml=ob1 \
    OMPI_ALLOW_RUN_AS_ROOT=1 \
    OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1

WORKDIR /dgtime

# An editable install of an empty package brings the dependencies, so a change to the source
# rebuilds only the last layer. Debian's DOLFINx is built against Debian's NumPy and SciPy.
COPY pyproject.toml ./
COPY dgtime/__init__.py dgtime/
RUN python -c "import numpy, scipy; print(f'numpy=={numpy.__version__}\nscipy=={scipy.__version__}')" \
        > /opt/venv/constraints.txt \
    && pip install --no-cache-dir --constraint /opt/venv/constraints.txt --editable ".[test]" \
    && rm -rf /tmp/.cache

COPY --chown=dgtime:dgtime . .
USER 1000:1000
CMD ["scripts/demo.sh"]
