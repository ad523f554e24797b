# For every scheduler, worker and client of a cluster: point DASK_CONFIG at this file.
distributed:
  comm:
    require-encryption: true
    default-scheme: tls
    tls:
      ca-file: /run/tls/ca.pem
      scheduler: {cert: /run/tls/cert.pem, key: /run/tls/key.pem}
      worker: {cert: /run/tls/cert.pem, key: /run/tls/key.pem}
      client: {cert: /run/tls/cert.pem, key: /run/tls/key.pem}
  scheduler:
    # The HTTP port asks for no certificate, and its usual pages show tasks and their errors.
    http: {routes: [distributed.http.health]}
    # By default an idle worker takes over a busy one's task only after a second.
    work-stealing-interval: 100ms
  worker:
    http: {routes: [distributed.http.health]}
    # Spilling would leave confidential blocks on the workers' disks.
    memory: {target: false, spill: false}
  nanny:
    # Returning freed memory at once costs a third of the workers' time.
    pre-spawn-environ: {MALLOC_TRIM_THRESHOLD_: null}
