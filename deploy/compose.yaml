# A scheduler, workers and a runner on one host. DATA is a folder that holds job.toml.
#
#     export DATA=/srv/forest RUN_AS="$(id -u):$(id -g)"
#     docker compose -f deploy/compose.yaml up --build --detach
#     docker compose -f deploy/compose.yaml run --rm runner

name: canopywatch

x-common: &common
  image: canopywatch
  pull_policy: never
  init: true
  user: ${RUN_AS:-1000:1000}
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-with-data: &with-data
  <<: *common
  volumes: ["${DATA:?Set DATA to the absolute path of the folder with job.toml}:/data"]
  # Passed on where they are set.
  environment:
    - AWS_ACCESS_KEY_ID
    - AWS_SECRET_ACCESS_KEY
    - AWS_SESSION_TOKEN
    - AWS_DEFAULT_REGION
    - AWS_ENDPOINT_URL
    - CDSE_S3_ACCESS_KEY
    - CDSE_S3_SECRET_KEY
    - PC_SDK_SUBSCRIPTION_KEY
  depends_on:
    scheduler:
      condition: service_healthy

services:
  scheduler:
    <<: *common
    pull_policy: build
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: dask scheduler --host scheduler --port 8786 --dashboard-address scheduler:8787
    # Only the dashboard, and only to this machine. Whoever reaches 8786 can run any code.
    ports: ["127.0.0.1:8787:8787"]
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://scheduler:8787/health')"]
      interval: 10s
      start_period: 60s
    restart: unless-stopped

  worker:
    <<: *with-data
    command: >-
      dask worker tcp://scheduler:8786 --nthreads 1 --memory-limit 2GiB
      --dashboard-address 127.0.0.1:0
    deploy:
      replicas: 2
    restart: unless-stopped

  runner:
    <<: *with-data
    # Left out of `up`: a run ends, and cron or a person starts the next.
    profiles: [run]
    command: canopywatch run /data/job.toml --scheduler tcp://scheduler:8786
