#!/usr/bin/env bash
# A standalone Spark cluster from pip's PySpark.
#
#   cluster.sh start     a master and two workers on loopback, in the background; prints the master's URL
#   cluster.sh stop      ends what start started
#   cluster.sh status
#   cluster.sh master    one process in the foreground, as the containers run it
#   cluster.sh worker
#
#   ACS_CLUSTER_DIR   logs, process ids and work folders (default: .cluster in the checkout)
#   ACS_HOST          the address to listen on (127.0.0.1)
#   ACS_MASTER_PORT   (7077)    ACS_UI_PORT  the master's web page (8080)
#   ACS_MASTER_URL    for a worker, if the master is elsewhere
#   ACS_WORKER_CORES  (1)       ACS_WORKER_MEMORY  (2g)
set -euo pipefail
source "$(dirname "$0")/env.sh"

folder=${ACS_CLUSTER_DIR:-$ACS_ROOT/.cluster}
host=${ACS_HOST:-127.0.0.1}
port=${ACS_MASTER_PORT:-7077}
url=${ACS_MASTER_URL:-spark://$host:$port}

prepare() {
    need java ps
    "${PYSPARK_PYTHON:-python3}" -c 'import importlib.util as u, sys; sys.exit(not u.find_spec("pyspark"))' || need_environment
    SPARK_HOME=$("${PYSPARK_PYTHON:-python3}" -c 'import importlib.util as u; print(u.find_spec("pyspark").submodule_search_locations[0])')
    export SPARK_HOME SPARK_LOCAL_IP=$host
    mkdir -p "$folder"
}

# A process id can be reused, so the start time is kept with it.
started_at() {
    ps -o state=,lstart= -p "$1" 2>/dev/null | sed -n 's/^ *[^Z ][^ ]* *//p'
}

is_running() {
    local pid since
    [ -f "$1" ] && read -r pid since <"$1" && [ -n "$since" ] && [ "$(started_at "$pid" | xargs)" = "$since" ]
}

launch() {
    nohup "$0" "$2" >"$folder/$1.log" 2>&1 </dev/null &
    echo "$! $(started_at $! | xargs)" >"$folder/$1.pid"
}

await() {
    for _ in $(seq 450); do
        grep -q "$2" "$folder/$1.log" && return
        is_running "$folder/$1.pid" || break
        sleep 0.2
    done
    stop
    fail "The $1 did not start. If port $port is taken, set ACS_MASTER_PORT. See $folder/$1.log."
}

stop() {
    local file pid
    for file in "$folder"/worker-*.pid "$folder/master.pid"; do
        if is_running "$file"; then
            read -r pid _ <"$file"
            kill "$pid"
            for _ in $(seq 150); do
                is_running "$file" || break
                sleep 0.1
            done
            ! is_running "$file" || kill -9 "$pid"
        fi
        rm -f "$file"
    done
}

case ${1:-} in
    master)
        prepare
        # The REST server would be one more open port. Without retries, a taken port is an error, not another port.
        export SPARK_MASTER_OPTS="-Dspark.master.rest.enabled=false -Dspark.port.maxRetries=0 ${SPARK_MASTER_OPTS:-}"
        exec "$SPARK_HOME/bin/spark-class" org.apache.spark.deploy.master.Master --host "$host" --port "$port" --webui-port "${ACS_UI_PORT:-8080}"
        ;;
    worker)
        prepare
        exec "$SPARK_HOME/bin/spark-class" org.apache.spark.deploy.worker.Worker --host "$host" --webui-port 0 \
            --cores "${ACS_WORKER_CORES:-1}" --memory "${ACS_WORKER_MEMORY:-2g}" --work-dir "$(mktemp -d "$folder/work-XXXXXX")" "$url"
        ;;
    start)
        ! is_running "$folder/master.pid" || fail "The cluster is already running. Stop it with: $0 stop"
        prepare
        launch master master
        await master "I have been elected leader"
        for worker in worker-1 worker-2; do launch $worker worker; done
        for worker in worker-1 worker-2; do await $worker "Successfully registered"; done
        echo "$url"
        ;;
    stop) stop ;;
    status)
        for name in master worker-1 worker-2; do
            if is_running "$folder/$name.pid"; then echo "$name: running"; else echo "$name: stopped"; fi
        done
        ;;
    *) fail "Usage: $0 start|stop|status|master|worker" ;;
esac
