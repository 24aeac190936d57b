# A scheduler, two workers and an S3 server on one machine. docs/deploy.md shows how to use it.
name: daskketch

x-dask: &dask
  image: daskketch:local
  pull_policy: never
  init: true
  read_only: true
  volumes: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-s3-access: &s3-access
  AWS_ACCESS_KEY_ID: ${S3_KEY:?choose an access key for the S3 server}
  AWS_SECRET_ACCESS_KEY: ${S3_SECRET:?choose a secret for the S3 server}
  AWS_ENDPOINT_URL: http://s3:9000
  AWS_DEFAULT_REGION: us-east-1

services:
  scheduler:
    <<: *dask
    build:
      context: ..
      dockerfile: deploy/Dockerfile
    command: [dask, scheduler, --no-dashboard]
    # Whoever reaches this port can run code on the workers. Keep the 127.0.0.1.
    ports: ["127.0.0.1:8786:8786"]

  worker:
    <<: *dask
    command: [dask, worker, "tcp://scheduler:8786", --nthreads, "2", --memory-limit, 4GB, --no-dashboard]
    environment: *s3-access
    depends_on: [scheduler, s3]
    restart: on-failure
    deploy:
      replicas: 2

  s3:
    image: rclone/rclone:1.75
    # Without a hash for ETags, a listing does not read every file.
    command: [serve, s3, /data, --addr, ":9000", --etag-hash, "", --dir-cache-time, 1s]
    environment:
      RCLONE_AUTH_KEY: '"${S3_KEY:?},${S3_SECRET:?}"'
    user: ${S3_USER:?give the owner of S3_FOLDER as UID:GID}
    volumes:
      - type: bind
        source: ${S3_FOLDER:?give the absolute path of a folder, whose subfolders are the buckets}
        target: /data
    cap_drop: [ALL]
    ports: ["127.0.0.1:9000:9000"]

  # Started only by `docker compose run driver ...`. It has the workers' versions and their view of S3.
  driver:
    <<: *dask
    profiles: [driver]
    environment: *s3-access
    depends_on: [worker]
