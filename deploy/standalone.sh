#!/usr/bin/env bash
# Runs Airflow for some sites on this machine, on loopback and with a login, until Ctrl-C.
# `airflow standalone` is not used, as its log servers listen on every interface.
set -euo pipefail

if (($# == 0)); then
    echo "usage: $0 SITE..." >&2
    exit 2
fi
if ! command -v airflow >/dev/null; then
    echo "error: airflow is not on PATH. Activate the environment, and run: pip install '.[airflow]'" >&2
    exit 2
fi
DMATWIN_SITES=
for site in "$@"; do
    if [[ ! -f $site/dmatwin.toml ]]; then
        echo "error: $site/dmatwin.toml does not exist. Name a site folder." >&2
        exit 2
    fi
    DMATWIN_SITES+=${DMATWIN_SITES:+:}$(CDPATH='' cd -- "$site" && pwd)
done

port=${AIRFLOW__API__PORT:-8080}
listening() {
    python -c 'import socket, sys; sys.exit(socket.socket().connect_ex(("127.0.0.1", int(sys.argv[1]))))' "$port"
}
if listening; then
    echo "error: port $port is in use. Stop what uses it, or set AIRFLOW__API__PORT." >&2
    exit 2
fi
mkdir -p "${AIRFLOW_HOME:=.airflow}"
AIRFLOW_HOME=$(CDPATH='' cd -- "$AIRFLOW_HOME" && pwd)
chmod 700 "$AIRFLOW_HOME"  # it holds the password and the keys
AIRFLOW__CORE__DAGS_FOLDER=$(python -P -c 'import dags; print(dags.__path__[0])')
export DMATWIN_SITES AIRFLOW_HOME AIRFLOW__CORE__DAGS_FOLDER
export AIRFLOW__API__HOST=127.0.0.1 AIRFLOW__API__PORT=$port
export AIRFLOW__CORE__EXECUTION_API_SERVER_URL=http://127.0.0.1:$port/execution/
export AIRFLOW__CORE__LOAD_EXAMPLES=False AIRFLOW__CORE__DAGS_ARE_PAUSED_AT_CREATION=False
# Alerts get one slot more, in a pool of their own, so that no backlog delays them.
slots=${AIRFLOW__CORE__PARALLELISM:-2}
if [[ ! $slots =~ ^[1-9][0-9]*$ ]]; then
    echo "error: AIRFLOW__CORE__PARALLELISM is '$slots'. Set it to the number of tasks to run at once." >&2
    exit 2
fi
export AIRFLOW__CORE__PARALLELISM=$((slots + 1)) DMATWIN_ALERT_POOL=alerts
export AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_ALL_ADMINS=False
export AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_PASSWORDS_FILE=$AIRFLOW_HOME/passwords.json

if [[ ! -s $AIRFLOW_HOME/passwords.json ]]; then
    python -c 'import json, secrets; print(json.dumps({"admin": secrets.token_urlsafe(16)}))' >"$AIRFLOW_HOME/passwords.json"
fi

fail() {
    echo "error: $1 stopped. The end of $AIRFLOW_HOME/$1.log:" >&2
    tail -n 15 "$AIRFLOW_HOME/$1.log" >&2
    exit 1
}

names=() pids=()
start() {
    airflow "$@" >"$AIRFLOW_HOME/$1.log" 2>&1 &
    names+=("$1") pids+=($!)
}

pause() {
    for n in "${!pids[@]}"; do
        kill -0 "${pids[n]}" 2>/dev/null || fail "${names[n]}"
    done
    sleep 1
}

stop() {
    # The API server goes last, as running tasks report to it.
    for ((n = ${#pids[@]} - 1; n >= 0; n--)); do
        kill "${pids[n]}" 2>/dev/null || true
        wait "${pids[n]}" || true
    done
}

echo "Starting Airflow. Its database and logs are in $AIRFLOW_HOME." >&2
airflow db migrate >"$AIRFLOW_HOME/migrate.log" 2>&1 || fail migrate
cat >"$AIRFLOW_HOME/pools.json" <<END
{
    "default_pool": {"slots": $slots, "description": "All tasks but alerts"},
    "$DMATWIN_ALERT_POOL": {"slots": 1, "description": "Kept free for alerts"}
}
END
airflow pools import "$AIRFLOW_HOME/pools.json" >"$AIRFLOW_HOME/pools.log" 2>&1 || fail pools
trap stop EXIT
trap 'exit 0' INT TERM
start api-server
start dag-processor
until listening; do
    pause
done
start scheduler --skip-serve-logs
echo "Airflow is at http://127.0.0.1:$port. Log in as admin, with the password in $AIRFLOW_HOME/passwords.json."
echo "Ctrl-C stops it."
while true; do
    pause
done
