# A Dask cluster for the Dask Kubernetes operator. Set `image` here and in cronjob.yaml.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: canopywatch
spec:
  scheduler:
    spec:
      automountServiceAccountToken: false
      securityContext: &unprivileged
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: scheduler
          image: &image registry.example/canopywatch:0.2.0
          args: [dask, scheduler, --port, "8786", --dashboard-address, ":8787"]
          ports:
            - {name: tcp-comm, containerPort: 8786}
            - {name: http-dashboard, containerPort: 8787}
          readinessProbe:
            httpGet: {path: /health, port: http-dashboard}
          resources:
            requests: {cpu: 250m, memory: 1Gi}
            limits: {memory: 2Gi}
          securityContext: &confined
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: canopywatch
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard}
  worker:
    replicas: 4
    spec:
      automountServiceAccountToken: false
      securityContext: *unprivileged
      containers:
        - name: worker
          image: *image
          # The operator sets DASK_WORKER_NAME and DASK_SCHEDULER_ADDRESS.
          args:
            - dask
            - worker
            - --name=$(DASK_WORKER_NAME)
            - --nthreads=1
            - --memory-limit=2GiB
            - --dashboard-address=127.0.0.1:0
          envFrom:
            - secretRef: {name: canopywatch-keys, optional: true}
          # Room for the nanny beside the worker's 2 GiB.
          resources:
            requests: {cpu: "1", memory: 2560Mi}
            limits: {memory: 2560Mi}
          securityContext: *confined
---
# Whoever reaches a scheduler or a worker can run any code there, with its keys.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: canopywatch
spec:
  podSelector:
    matchLabels: {dask.org/cluster-name: canopywatch}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {dask.org/cluster-name: canopywatch}
        - podSelector:
            matchLabels: {app.kubernetes.io/name: canopywatch-runner}
        # The operator asks the scheduler which workers to retire.
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
