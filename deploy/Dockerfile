# From the repository's root: docker build -f deploy/Dockerfile -t meshmpc .
FROM python:3.11-slim AS build
COPY . /source
# KubeRay's HTTP probes ask Ray's dashboard agent, which is why ray[default] is installed.
RUN python -m venv /opt/meshmpc \
 && /opt/meshmpc/bin/pip install --no-cache-dir --constraint /source/constraints.txt \
    "/source[mqtt,opcua,modbus,bacnet]" "ray[default]"

FROM python:3.11-slim
RUN useradd --create-home --uid 1000 meshmpc \
 && install -d -o meshmpc /var/lib/meshmpc \
 && echo '{}' >/home/meshmpc/ray_bootstrap_config.yaml \
 && echo 'PATH=/opt/meshmpc/bin:$PATH' >/etc/profile.d/meshmpc.sh
COPY --from=build /opt/meshmpc /opt/meshmpc
# With the file above, these keep a Ray that is started in this image from calling out.
ENV PATH=/opt/meshmpc/bin:$PATH RAY_USAGE_STATS_ENABLED=0 RAY_USAGE_STATS_REPORT_URL=disabled \
    RAY_worker_niceness=0 RAY_ROTATION_MAX_BYTES=16777216 RAY_ROTATION_BACKUP_COUNT=2 \
    RAY_memory_monitor_refresh_ms=0 OPENBLAS_NUM_THREADS=1
USER 1000
WORKDIR /home/meshmpc
EXPOSE 8080
CMD ["meshmpc", "serve", "academic", "--host", "0.0.0.0", "--state", "/var/lib/meshmpc"]
