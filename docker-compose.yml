# The cluster of scripts/cluster.sh, in containers. See docs/cluster.md.
name: acs-spark

x-node: &node
  build: .
  init: true
  volumes:
    - data:/data

x-worker: &worker
  <<: *node
  command: [scripts/cluster.sh, worker]
  depends_on:
    master:
      condition: service_healthy

services:
  master:
    <<: *node
    command: [scripts/cluster.sh, master]
    environment:
      ACS_HOST: master
    ports:
      - 127.0.0.1:7077:7077
      - 127.0.0.1:8080:8080
    healthcheck:
      test: [CMD, bash, -c, "exec 3<>/dev/tcp/master/7077"]
      interval: 2s
      retries: 30

  worker-1:
    <<: *worker
    environment:
      ACS_HOST: worker-1
      ACS_MASTER_URL: spark://master:7077

  worker-2:
    <<: *worker
    environment:
      ACS_HOST: worker-2
      ACS_MASTER_URL: spark://master:7077

  # docker compose run --rm submit jobs/screen.py --input /data/... --label y --output /data/out
  submit:
    <<: *node
    profiles: [submit]
    # Executors call the driver back, and a one-off container is reached by its address.
    entrypoint:
      - bash
      - -c
      - exec spark-submit --master spark://master:7077 --conf spark.driver.host=$$(hostname -i) "$$@"
      - submit
    command: [jobs/screen.py, --help]
    depends_on: [worker-1, worker-2]

volumes:
  data:
