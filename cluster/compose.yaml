# A scheduler and workers on a private network. No port is published. DATA is mounted at /data in each.
#
#     export DATA=/path/to/data OWNER=$(id -u):$(id -g)
#     docker compose -f cluster/compose.yaml build scheduler
#     docker compose -f cluster/compose.yaml up --detach --scale worker=4
#     docker compose -f cluster/compose.yaml run --rm client \
#         dsketch compress in.zarr out.zarr --scheduler tcp://scheduler:8786
#     docker compose -f cluster/compose.yaml down
name: dsketch

x-common: &common
  image: dsketch:local
  pull_policy: never
  init: true
  user: ${OWNER:-1000:1000}
  volumes:
    - ${DATA:?set DATA to the folder that holds your data}:/data

services:
  scheduler:
    <<: *common
    build:
      context: ..
      dockerfile: cluster/Dockerfile
    command: [dask, scheduler, --port, "8786", --no-dashboard, --dashboard-address, "127.0.0.1:0"]

  worker:
    <<: *common
    command:
      [dask, worker, "tcp://scheduler:8786", --nthreads, "1", --memory-limit, 2GiB,
       --no-dashboard, --dashboard-address, "127.0.0.1:0"]
    depends_on: [scheduler]
    restart: on-failure
    deploy:
      replicas: 2
      resources:
        limits:
          memory: 2560M

  client:
    <<: *common
    profiles: [client]
    depends_on: [scheduler]
