# For the Dask operator. Input and output are on S3, so no pod shares a disk. See docs/deployment.md.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: censussyn
spec:
  scheduler:
    spec:
      containers:
        - name: scheduler
          image: censussyn
          args: [dask, scheduler, --host, 0.0.0.0, --protocol, tls, --no-dashboard]
          ports:
            - {name: tcp-comm, containerPort: 8786}
            - {name: http-dashboard, containerPort: 8787}
          readinessProbe:
            httpGet: {port: http-dashboard, path: /health}
          resources:
            requests: {cpu: "1", memory: 4Gi}
            limits: {memory: 4Gi}
          volumeMounts:
            - {name: tls, mountPath: /run/tls, readOnly: true}
      securityContext: {runAsNonRoot: true, fsGroup: 1000}
      volumes:
        - name: tls
          secret: {secretName: censussyn-tls, defaultMode: 0440}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: censussyn
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard}
  worker:
    replicas: 8
    spec:
      containers:
        - name: worker
          image: censussyn
          args:
            [dask, worker, "tls://censussyn-scheduler:8786", --name, $(DASK_WORKER_NAME), --nthreads, "1", --no-dashboard]
          envFrom:
            - secretRef: {name: censussyn-s3}
          resources:
            requests: {cpu: "1", memory: 3Gi}
            limits: {memory: 3Gi}
          volumeMounts:
            - {name: tls, mountPath: /run/tls, readOnly: true}
      securityContext: {runAsNonRoot: true, fsGroup: 1000}
      volumes:
        - name: tls
          secret: {secretName: censussyn-tls, defaultMode: 0440}
---
# Only the cluster's own pods, the Prefect worker and the Dask operator may reach it.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: censussyn-dask
spec:
  podSelector:
    matchLabels: {dask.org/cluster-name: censussyn}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {dask.org/cluster-name: censussyn}
        - podSelector:
            matchLabels: {app: censussyn-prefect-worker}
    # The operator calls the scheduler before it removes workers, and gets no further if the call goes unanswered.
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
          podSelector:
            matchLabels: {app.kubernetes.io/name: dask-kubernetes-operator}
      ports: [{port: 8786}, {port: 8787}]
