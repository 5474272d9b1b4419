# docker build --target cpu -t qsmflow:cpu .
# docker build --target gpu -t qsmflow:gpu .
ARG BASE=python:3.14-slim
FROM ${BASE} AS base

RUN python3 -m venv /opt/qsmflow \
    && useradd --create-home --uid 1000 qsmflow

# Apptainer mounts the user's home, whose Python packages must not replace ours.
ENV PATH=/opt/qsmflow/bin:$PATH \
    PYTHONNOUSERSITE=1 \
    LANG=C.UTF-8 \
    QSMFLOW_SHIPPED_KERNELS=/opt/qsmflow/kernels

COPY docker/requirements.txt /opt/qsmflow/
RUN pip install --no-cache-dir --requirement /opt/qsmflow/requirements.txt

COPY pyproject.toml README.md LICENSE /source/
COPY qsmflow /source/qsmflow
COPY interfaces/qsm-ci/adapter.py /opt/qsmflow/qsm-ci/
# The kernels are compiled for every x86 processor with AVX2, so a fresh container starts at once.
# hadolint ignore=DL3013
RUN pip install --no-cache-dir --no-deps --no-build-isolation /source \
    && QSMFLOW_CACHE_DIR=/opt/qsmflow qsmflow-tool compile \
    && chmod -R a+rX /opt/qsmflow/kernels \
    && rm -rf /source

COPY docker/entrypoint.sh /opt/qsmflow/
ENTRYPOINT ["/bin/sh", "/opt/qsmflow/entrypoint.sh"]


FROM base AS gpu
COPY docker/requirements-cuda12.txt /opt/qsmflow/
RUN pip install --no-cache-dir --requirement /opt/qsmflow/requirements-cuda12.txt
ENV NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 1000


FROM base AS cpu
USER 1000
