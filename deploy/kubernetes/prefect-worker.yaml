# Runs the flows, each as a client of the Dask cluster. A secret's folder is read-only, so the specifications
# are linked into /work, where relative paths start and flows may write.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: censussyn-prefect-worker
spec:
  replicas: 1
  selector:
    matchLabels: {app: censussyn-prefect-worker}
  template:
    metadata:
      labels: {app: censussyn-prefect-worker}
    spec:
      automountServiceAccountToken: false
      containers:
        - name: worker
          image: censussyn
          args:
            - sh
            - -c
            - >-
              ln -sf /run/specifications/* /work &&
              prefect worker start --pool censussyn --type process --install-policy never --run-once &&
              prefect --no-prompt deploy --all --prefect-file /etc/censussyn/prefect.yaml &&
              exec prefect worker start --pool censussyn --type process --install-policy never
          env:
            - {name: CENSUSSYN_SCHEDULER, value: "tls://censussyn-scheduler:8786"}
          envFrom:
            - secretRef: {name: censussyn-prefect}
            - secretRef: {name: censussyn-s3}
          resources:
            requests: {cpu: 500m, memory: 2Gi}
            limits: {memory: 2Gi}
          volumeMounts:
            - {name: tls, mountPath: /run/tls, readOnly: true}
            - {name: specifications, mountPath: /run/specifications, readOnly: true}
            - {name: work, mountPath: /work}
      securityContext: {runAsNonRoot: true, fsGroup: 1000}
      volumes:
        - name: tls
          secret: {secretName: censussyn-tls, defaultMode: 0440}
        - name: specifications
          secret: {secretName: censussyn-specifications, defaultMode: 0440}
        - name: work
          emptyDir: {}
