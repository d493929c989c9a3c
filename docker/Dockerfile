# For x86-64. Any Debian or Ubuntu base whose python3 is 3.12 or later.
ARG BASE=debian:trixie-slim
FROM ${BASE}

# The forms are compiled at run time, and OSMesa draws without a display.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install --yes --no-install-recommends \
        ca-certificates gcc libc6-dev libosmesa6 passwd python3 python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/*

COPY . /opt/rislab
ENV PATH=/opt/venv/bin:$PATH
RUN python3 -m venv /opt/venv \
    && pip install --no-cache-dir --constraint /opt/rislab/constraints.txt "/opt/rislab[fenics]"

RUN useradd --create-home --user-group rislab && install --directory --owner rislab /results
USER rislab
# Caches that any user can write to, for runs under the host's own user id.
ENV XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/matplotlib OMP_NUM_THREADS=1
WORKDIR /results
CMD ["mpirun", "-n", "2", "rislab", "run", "double-well", "--out", "double-well"]
