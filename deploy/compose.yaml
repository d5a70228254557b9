# A scheduler, two workers and one run, which writes to the volume `fields`:
#
#   SPEC=$PWD/field.toml docker compose -f deploy/compose.yaml up --build --exit-code-from run
#   docker compose -f deploy/compose.yaml cp run:/data/field.zarr .
#
# The same command resumes. Whoever reaches a Dask scheduler can run code on its workers, so no
# port is published and the network has no way in or out.
x-dfield: &dfield
  image: dfield
  init: true
  networks: [cluster]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

services:
  scheduler:
    <<: *dfield
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: dask scheduler --host scheduler --port 8786 --no-dashboard --dashboard-address 127.0.0.1:0

  worker:
    <<: *dfield
    command: dask worker tcp://scheduler:8786 --nthreads 1 --memory-limit 2GiB --no-dashboard --dashboard-address 127.0.0.1:0
    depends_on: [scheduler]
    volumes: ["fields:/data"]
    deploy:
      replicas: 2

  run:
    <<: *dfield
    command: dfield run /spec/field.toml /data/field.zarr --scheduler tcp://scheduler:8786
    depends_on: [scheduler, worker]
    volumes:
      - fields:/data
      - ${SPEC:-../examples/demo.toml}:/spec/field.toml:ro

networks:
  cluster:
    internal: true

volumes:
  fields: {}
