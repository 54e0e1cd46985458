# One image for the scheduler, the workers and the client, so that their versions agree.
# From the repository's root:  docker build -f cluster/Dockerfile -t dsketch:local .
FROM python:3.12-slim

COPY pyproject.toml README.md /opt/dsketch/
COPY dsketch /opt/dsketch/dsketch
RUN pip install --no-cache-dir "/opt/dsketch[s3]" && useradd --create-home --uid 1000 dsketch

# Any user id can write here, so kernels are compiled once a container.
ENV NUMBA_CACHE_DIR=/tmp/numba
USER 1000
WORKDIR /data
CMD ["dsketch", "--help"]
