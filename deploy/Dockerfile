# One image for driver, scheduler and workers. From the top of the checkout:
#   docker build --file deploy/Dockerfile --tag daskketch:local .

FROM python:3.13-slim AS build
WORKDIR /src
COPY pyproject.toml README.md LICENSE ./
COPY daskketch daskketch
RUN python -m venv /opt/venv && /opt/venv/bin/pip install --no-cache-dir ".[s3]"

FROM python:3.13-slim
COPY --from=build /opt/venv /opt/venv
RUN useradd --uid 10001 --create-home dask
# Only /tmp need be writable: compiled kernels and spilled results go there.
ENV PATH="/opt/venv/bin:$PATH" \
    NUMBA_CACHE_DIR=/tmp/numba \
    DASK_TEMPORARY_DIRECTORY=/tmp
USER 10001
WORKDIR /tmp
CMD ["daskketch", "--help"]
