# CUDA 13, for driver 580 or newer:   docker build -t bosw .
# Older drivers, and the V100:        docker build -t bosw --build-arg DEVICE=cu126 .
# CPU:                                docker build -t bosw --build-arg DEVICE=cpu .
# The CUDA libraries come with torch's wheels. The host needs only NVIDIA's driver and container toolkit.
ARG BASE=python:3.11.13-slim-bookworm
FROM ${BASE}

ARG DEVICE=cuda
ENV PATH=/opt/bosw/bin:$PATH \
    PIP_NO_CACHE_DIR=1 \
    PIP_DISABLE_PIP_VERSION_CHECK=1 \
    PYTHONUNBUFFERED=1

# Triton and torch.compile build their launchers at run time, so they need a compiler.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends g++ tini \
    && rm -r /var/lib/apt/lists/*

# The dependencies are a layer of their own, so that a change of the code does not download torch again.
COPY constraints.txt /src/
RUN python3 -m venv /opt/bosw \
    && case "$DEVICE" in \
         cpu | cu126) pip install -c /src/constraints.txt --no-deps --index-url "https://download.pytorch.org/whl/$DEVICE" torch ;; \
         cuda) ;; \
         *) echo "DEVICE must be cuda, cu126 or cpu, not $DEVICE" >&2; exit 2 ;; \
       esac \
    && pip install -c /src/constraints.txt torch

COPY pyproject.toml setup.py README.md LICENSE /src/
COPY configs /src/configs
COPY bosw_lightning /src/bosw_lightning
RUN pip install -c /src/constraints.txt /src \
    && rm -r /src \
    && useradd --uid 1000 --no-create-home bosw \
    && install -d -m 1777 /data /runs

# With BOSW_DATA set, a job whose volume is missing fails instead of running the demo.
# Caches go under /tmp, so that any user id can run the image, on a read-only root too.
# GKE mounts NVIDIA's driver under /usr/local/nvidia, and leaves it to the image to look there.
ENV BOSW_DATA=/data \
    LD_LIBRARY_PATH=/usr/local/nvidia/lib64 \
    PATH=$PATH:/usr/local/nvidia/bin \
    HOME=/tmp \
    NUMBA_CACHE_DIR=/tmp/numba \
    USER=bosw \
    NVIDIA_DRIVER_CAPABILITIES=compute,utility
USER 1000:1000
VOLUME ["/data", "/runs"]
WORKDIR /

# As process 1, Python would ignore SIGTERM while it starts, and reap no children. tini passes the signal on to the run,
# which saves and exits with 143.
ENTRYPOINT ["tini", "--", "bosw"]
CMD ["train", "--config", "ae_abosw.yaml"]
