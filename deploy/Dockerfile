# One image for the scheduler, the workers and the command, so that their versions agree.
# From the top of the repository: docker build -f deploy/Dockerfile -t dfield .
FROM python:3.13-slim AS build
WORKDIR /src
COPY pyproject.toml README.md ./
COPY dfield dfield
RUN python -m venv /opt/dfield \
    && /opt/dfield/bin/pip install --no-cache-dir ".[s3,gcs]"

FROM python:3.13-slim
COPY --from=build /opt/dfield /opt/dfield
RUN useradd --uid 10001 --create-home dfield \
    && install -d -o dfield -g dfield /data
# The install is read-only, so compiled code is cached elsewhere. The MALLOC settings have glibc
# keep freed buffers of a chunk's size, instead of faulting their pages in for every chunk.
ENV PATH=/opt/dfield/bin:$PATH \
    NUMBA_CACHE_DIR=/tmp/numba \
    MALLOC_MMAP_THRESHOLD_=33554432 \
    MALLOC_TRIM_THRESHOLD_=134217728
USER 10001:10001
WORKDIR /data
CMD ["dfield", "--help"]
