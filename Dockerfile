FROM python:3.11-slim-bookworm

RUN apt-get update \
    && apt-get install -y --no-install-recommends openjdk-17-jre-headless procps \
    && rm -rf /var/lib/apt/lists/*

WORKDIR /opt/acs-spark
COPY pyproject.toml setup.py README.md ./
COPY acs_spark acs_spark
RUN pip install --no-cache-dir .
COPY jobs jobs
COPY scripts scripts

# One user in every container, so that each can read what the others write to the shared volume.
RUN useradd --create-home --uid 1000 spark && install -d -o spark /data
USER spark
ENV PYSPARK_PYTHON=python3 ACS_CLUSTER_DIR=/home/spark/cluster
