# One machine: Dask with TLS, and Prefect behind a password on 127.0.0.1:4200. See docs/deployment.md.
name: censussyn

x-censussyn: &censussyn
  image: censussyn
  # The scheduler's service builds it for all. An image of this name in a registry would be a stranger's.
  pull_policy: never
  restart: unless-stopped
  cap_drop: [ALL]

x-confidential: &confidential
  <<: *censussyn
  volumes:
    - ${CENSUSSYN_DATA:?the folder of the specification, the input and the output}:/work
    - ${CENSUSSYN_TLS:?the folder that certificates.sh made}:/run/tls:ro

x-prefect-client: &prefect-client
  PREFECT_API_URL: http://prefect:4200/api
  PREFECT_API_AUTH_STRING: ${PREFECT_AUTH:?as user:password}
  CENSUSSYN_SCHEDULER: tls://scheduler:8786
  # Without it, a new container can't continue a run.
  CENSUSSYN_KEY: ${CENSUSSYN_KEY:-}

services:
  scheduler:
    <<: *censussyn
    build: {context: .., dockerfile: deploy/Dockerfile}
    pull_policy: build
    command: dask scheduler --host 0.0.0.0 --protocol tls --no-dashboard
    volumes:
      - ${CENSUSSYN_TLS}:/run/tls:ro
    networks: [dask]

  worker:
    <<: *confidential
    command: dask worker tls://scheduler:8786 --nthreads 1 --memory-limit 0 --no-dashboard
    deploy: {replicas: 2}
    depends_on: [scheduler]
    networks: [dask]

  prefect:
    <<: *censussyn
    command: prefect server start --host 0.0.0.0
    environment:
      PREFECT_HOME: /state
      PREFECT_SERVER_API_AUTH_STRING: ${PREFECT_AUTH}
      PREFECT_SERVER_CORS_ALLOWED_ORIGINS: http://127.0.0.1:4200,http://localhost:4200
      # The server copies its pages when it starts, by default into its package, which belongs to root.
      PREFECT_SERVER_UI_STATIC_DIRECTORY: /state/ui
      PREFECT_UI_API_URL: http://127.0.0.1:4200/api
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:4200/api/health')"]
      interval: 5s
      retries: 30
    ports: ["127.0.0.1:4200:4200"]
    volumes: [prefect:/state]
    depends_on: [scheduler]  # for the image
    networks: [prefect]

  runner:
    <<: *confidential
    command:
      - sh
      - -c
      - >-
        prefect worker start --pool censussyn --type process --install-policy never --run-once &&
        prefect --no-prompt deploy --all --prefect-file /etc/censussyn/prefect.yaml &&
        exec prefect worker start --pool censussyn --type process --install-policy never
    environment: *prefect-client
    depends_on:
      prefect: {condition: service_healthy}
    networks: [dask, prefect]

networks:
  dask: {internal: true}
  prefect: {}

volumes:
  prefect: {}
