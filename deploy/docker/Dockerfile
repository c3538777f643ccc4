# One image for the client, the scheduler and the workers. Build it from the repository's root:
#   docker build -f deploy/docker/Dockerfile -t knt-dask:local .
ARG BASE=python:3.12-slim
FROM $BASE

COPY pyproject.toml README.md LICENSE /opt/knt/source/
COPY knt_dask /opt/knt/source/knt_dask
RUN python -m venv /opt/knt/venv \
    && /opt/knt/venv/bin/pip install --no-cache-dir "/opt/knt/source[s3]" \
    && rm -r /opt/knt/source \
    && install -d -o 10001 -g 10001 /results

# The root file system may be read-only, so caches and spilled data go to /tmp.
ENV PATH=/opt/knt/venv/bin:$PATH HOME=/tmp PYTHONUNBUFFERED=1
# Keeps freed tiles for reuse: see docs/guides/cluster.md.
ENV MALLOC_TRIM_THRESHOLD_=67108864 MALLOC_MMAP_THRESHOLD_=33554432
USER 10001:10001
WORKDIR /tmp
CMD ["knt", "--help"]
