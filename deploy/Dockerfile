# One image for every Airflow service. Build it from the project's root folder.
FROM python:3.11-bookworm AS build
WORKDIR /source
COPY pyproject.toml constraints.txt README.md ./
COPY schemas schemas
COPY twin twin
COPY pipeline pipeline
COPY dags dags
RUN python -m venv /opt/dmatwin && /opt/dmatwin/bin/pip install --no-cache-dir -c constraints.txt '.[cluster]'

FROM python:3.11-slim-bookworm
# The owner of the site folders on the host.
ARG OWNER_UID=50000
ARG OWNER_GID=50000
RUN groupadd --non-unique --gid "$OWNER_GID" dmatwin \
    && useradd --non-unique --no-log-init --create-home --uid "$OWNER_UID" --gid dmatwin dmatwin \
    && install -d -o dmatwin -g dmatwin /airflow /airflow/logs
COPY --from=build /opt/dmatwin /opt/dmatwin
ENV PATH=/opt/dmatwin/bin:$PATH \
    AIRFLOW_HOME=/airflow \
    AIRFLOW__CORE__DAGS_FOLDER=/opt/dmatwin/lib/python3.11/site-packages/dags
USER dmatwin
WORKDIR /airflow
CMD ["airflow", "--help"]
