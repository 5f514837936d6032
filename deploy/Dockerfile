# One image for the scheduler, the workers and the runner. From the repository's root:
#
#     docker build -f deploy/Dockerfile -t canopywatch .

FROM python:3.11-slim-bookworm

# rasterio's wheel leaves this library to the system.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libexpat1 \
    && rm -rf /var/lib/apt/lists/*

ARG EXTRAS=s3
COPY pyproject.toml README.md /src/
COPY pipeline /src/pipeline
RUN pip install --no-cache-dir "/src[${EXTRAS}]"
COPY deploy/dask.yaml /etc/dask/dask.yaml

# Compiled kernels and other caches go to /tmp, so any user and a read-only root will do.
RUN useradd --uid 1000 --home-dir /tmp --no-create-home canopywatch
ENV HOME=/tmp PYTHONUNBUFFERED=1
WORKDIR /data
USER 1000
CMD ["canopywatch", "--help"]
