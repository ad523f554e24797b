# From the top of the checkout: docker build -f deploy/Dockerfile -t censussyn .
FROM python:3.11-slim

COPY pyproject.toml constraints.txt README.md /source/
COPY censussyn /source/censussyn
COPY flows /source/flows
RUN pip install --no-cache-dir --constraint /source/constraints.txt "/source[s3]" && rm -r /source
COPY deploy/dask.yaml deploy/prefect.yaml /etc/censussyn/

RUN useradd --create-home --uid 1000 censussyn && install -d -o censussyn /work /state
USER 1000
WORKDIR /work
ENV DASK_CONFIG=/etc/censussyn/dask.yaml \
    CENSUSSYN_WORKDIR=/work \
    NUMBA_CACHE_DIR=/home/censussyn/.cache/numba \
    OPENBLAS_NUM_THREADS=1 \
    DO_NOT_TRACK=1 \
    PREFECT_SERVER_ANALYTICS_ENABLED=false \
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY=false

# This tries the image, and compiles the kernels for workers on a like processor.
RUN censussyn demo /tmp/demo && rm -r /tmp/demo
CMD ["censussyn", "--help"]
