#!/usr/bin/env bash
# With no arguments, screens a generated non-linear table. Otherwise passes the arguments to the job.
set -euo pipefail
source "$(dirname "$0")/env.sh"
need_java
need_environment
export SPARK_LOCAL_IP=${SPARK_LOCAL_IP:-127.0.0.1}

if [ $# -eq 0 ]; then
    demo=$ACS_ROOT/data/demo
    [ -d "$demo" ] || python "$ACS_ROOT/jobs/simulate.py" --model e --rows 10000 --features 500 --engine local --output "$demo" >&2
    echo "Demo: y = b1*x0 + b2*x3^2 + b3*(x6 > 0) + b4*|x9| + noise. Pearson underrates x3 and misses x9." >&2
    job=(spark-submit --master "local[*]" "$ACS_ROOT/jobs/screen.py" --input "$demo" --label y --measure pearson,dcor --overwrite)
    echo "Each feature alone, which also keeps the true ones' neighbours:" >&2
    "${job[@]}" --fdr 0.01 --output "$ACS_ROOT/out/demo"
    echo "With --joint. The report will be in $ACS_ROOT/out/demo-joint/report.html" >&2
    exec "${job[@]}" --joint --output "$ACS_ROOT/out/demo-joint"
fi
exec spark-submit --master "local[*]" "$ACS_ROOT/jobs/screen.py" "$@"
