#!/usr/bin/env bash
# With no arguments, screens a generated non-linear table. Otherwise passes the arguments to the job.
set -euo pipefail
source "$(dirname "$0")/env.sh"
export SPARK_LOCAL_IP=${SPARK_LOCAL_IP:-127.0.0.1}
job=$ACS_ROOT/jobs/screen.py

if [[ " $* " =~ \ --engine[\ =]local\  ]]; then
    need_environment_without_spark
    exec python "$job" "$@"
elif [ $# -gt 0 ]; then
    need venv java ps
    need_environment
    exec spark-submit --master "local[*]" "$job" "$@"
fi

may_install || need venv java ps  # so that it stops now, and not halfway
need_environment_without_spark
# Java and PySpark take the longest, and the first result needs neither.
(need java ps && need_environment) >"$ACS_VENV/spark.log" 2>&1 &
installer=$!

demo=$ACS_ROOT/data/demo
[ -d "$demo" ] || python "$ACS_ROOT/jobs/simulate.py" --model e --rows 10000 --features 500 --engine local --output "$demo" >&2
flags=(--input "$demo" --label y --measure "pearson,dcor" --overwrite)
echo "Demo: y = b1*x0 + b2*x3^2 + b3*(x6 > 0) + b4*|x9| + noise. Pearson underrates x3 and misses x9." >&2
echo "1. Each feature alone, on the local engine. That also keeps the true ones' neighbours." >&2
python "$job" "${flags[@]}" --fdr 0.01 --engine local --output "$ACS_ROOT/out/demo"

is_installed base || echo "Waiting for PySpark, a download of 450 MB. Its log is $ACS_VENV/spark.log" >&2
wait $installer || { cat "$ACS_VENV/spark.log" >&2 && exit 2; }
need java
echo "2. The few that matter together, through spark-submit. The report will be $ACS_ROOT/out/demo-joint/report.html" >&2
exec spark-submit --master "local[*]" "$job" "${flags[@]}" --joint --output "$ACS_ROOT/out/demo-joint"
