# Airflow with Celery workers. `python deploy/make_env.py FOLDER` writes the secrets that this file needs.
name: dmatwin

x-airflow: &airflow
  image: dmatwin-airflow
  pull_policy: never
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  env_file: [.env.site]
  environment: &environment
    DMATWIN_SITES: ${DMATWIN_SITES:?run make_env.py}
    # Alerts have their own pool, queue and worker, so that no backlog delays them.
    DMATWIN_ALERT_POOL: alerts
    DMATWIN_ALERT_QUEUE: alerts
    # Tasks that wait for a worker count as running, so this must exceed the slots of both pools together.
    # The default pool keeps the size that it was created with, which is 128 unless the next line set it.
    AIRFLOW__CORE__PARALLELISM: "160"
    AIRFLOW__CORE__DEFAULT_POOL_TASK_SLOT_COUNT: "32"
    AIRFLOW__CORE__EXECUTOR: CeleryExecutor
    AIRFLOW__CORE__LOAD_EXAMPLES: "False"
    AIRFLOW__CORE__DAGS_ARE_PAUSED_AT_CREATION: "False"
    AIRFLOW__CORE__EXECUTION_API_SERVER_URL: http://api-server:8080/execution/
    AIRFLOW__CORE__FERNET_KEY: ${FERNET_KEY:?run make_env.py}
    AIRFLOW__API__SECRET_KEY: ${API_SECRET:?run make_env.py}
    AIRFLOW__API_AUTH__JWT_SECRET: ${JWT_SECRET:?run make_env.py}
    AIRFLOW__DATABASE__SQL_ALCHEMY_CONN: postgresql+psycopg://dmatwin:${POSTGRES_PASSWORD:?run make_env.py}@postgres:5432/postgres
    AIRFLOW__CELERY__RESULT_BACKEND: db+postgresql+psycopg://dmatwin:${POSTGRES_PASSWORD:?run make_env.py}@postgres:5432/postgres
    AIRFLOW__CELERY__BROKER_URL: redis://:${REDIS_PASSWORD:?run make_env.py}@redis:6379/0
    AIRFLOW__CELERY__WORKER_CONCURRENCY: "1"
    OMP_NUM_THREADS: "1"
    OPENBLAS_NUM_THREADS: "1"
  volumes:
    - type: bind
      source: ${SITES_FOLDER:?run make_env.py}
      target: /sites
    - logs:/airflow/logs
  depends_on:
    migrate: {condition: service_completed_successfully}
    redis: {condition: service_healthy}

services:
  postgres:
    image: postgres:16
    user: postgres
    restart: unless-stopped
    environment:
      POSTGRES_USER: dmatwin
      POSTGRES_DB: postgres
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?run make_env.py}
    volumes: ["database:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, dmatwin]
      interval: 5s
      retries: 24

  redis:
    image: redis:7.2
    user: redis
    restart: unless-stopped
    environment:
      REDISCLI_AUTH: ${REDIS_PASSWORD:?run make_env.py}
    # From standard input, so that no list of processes shows the password.
    command:
      - sh
      - -c
      - |
        exec redis-server - <<END
        requirepass $$REDISCLI_AUTH
        END
    healthcheck:
      test: [CMD-SHELL, redis-cli ping | grep -q PONG]
      interval: 5s
      retries: 24

  migrate:
    <<: *airflow
    build:
      context: ..
      dockerfile: deploy/Dockerfile
      args:
        OWNER_UID: ${OWNER_UID:?run make_env.py}
        OWNER_GID: ${OWNER_GID:?run make_env.py}
    restart: "no"
    command: [sh, -c, "airflow db migrate && airflow pools set alerts 2 'The slots of alert-worker'"]
    depends_on:
      postgres: {condition: service_healthy}

  api-server:
    <<: *airflow
    environment:
      <<: *environment
      ADMIN_PASSWORD: ${ADMIN_PASSWORD:?run make_env.py}
    command:
      - sh
      - -c
      - |
        umask 077
        printf '{"admin": "%s"}' "$$ADMIN_PASSWORD" >"$$AIRFLOW_HOME/simple_auth_manager_passwords.json.generated"
        exec airflow api-server
    ports: ["127.0.0.1:8080:8080"]
    healthcheck:
      test: [CMD, python, -c, "import socket; socket.create_connection(('127.0.0.1', 8080))"]
      interval: 10s
      retries: 30

  dag-processor:
    <<: *airflow
    command: [airflow, dag-processor]

  scheduler:
    <<: *airflow
    command: [airflow, scheduler, --skip-serve-logs]

  # The web page reads the tasks' logs from the shared volume, so no worker serves them.
  worker:
    <<: *airflow
    environment:
      <<: *environment
      # Each task is forked from its worker, and so need not import these again. None opens a file or a database.
      AIRFLOW__CELERY__EXTRA_CELERY_CONFIG: >-
        {"imports": ["dags.wiring", "pipeline.orchestration.stages", "pipeline.daily.solve",
        "pipeline.report.daily.site_pages"]}
    command: [airflow, celery, worker, --skip-serve-logs]
    stop_grace_period: 10m
    deploy:
      replicas: 2
    depends_on:
      api-server: {condition: service_healthy}

  # Two slots, so that a site whose lake is being written does not hold up the other sites' alerts.
  alert-worker:
    <<: *airflow
    command: [airflow, celery, worker, --skip-serve-logs, --queues, alerts, --concurrency, "2"]
    stop_grace_period: 10m
    depends_on:
      api-server: {condition: service_healthy}

volumes:
  database:
  logs:
