# A cluster for the Dask Kubernetes operator, which must be installed first.
# Build cluster/Dockerfile, push the image where your nodes can pull it, and put its name in both places below.
#
#     kubectl apply -f cluster/kubernetes.yaml
#     kubectl port-forward service/dsketch-scheduler 8786 &
#     dsketch compress s3://bucket/in.zarr s3://bucket/out.zarr --scheduler tcp://127.0.0.1:8786
#
# Workers take their credentials from the Secret "dsketch-storage" (AWS_ACCESS_KEY_ID and so on), if it exists.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: dsketch
spec:
  scheduler:
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
      containers:
        - name: scheduler
          image: dsketch:local
          args: [dask, scheduler, --port, "8786", --dashboard-address, ":8787"]
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            httpGet: {port: http-dashboard, path: /health}
            periodSeconds: 5
          resources:
            requests: {cpu: "1", memory: 2Gi}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: dsketch
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
  worker:
    replicas: 4
    spec:
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
      containers:
        - name: worker
          image: dsketch:local
          # The operator sets DASK_WORKER_NAME and DASK_SCHEDULER_ADDRESS.
          args:
            [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "1", --memory-limit, 2GiB,
             --no-dashboard, --dashboard-address, "127.0.0.1:0"]
          envFrom:
            - secretRef: {name: dsketch-storage, optional: true}
          resources:
            requests: {cpu: "1", memory: 2560Mi}
            limits: {memory: 2560Mi}
---
# Whoever reaches the scheduler or a worker can run code there. This admits only the cluster's own pods,
# pods labelled dsketch-client=true, and the operator. It needs a network plug-in that enforces policies.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dsketch
spec:
  podSelector:
    matchLabels:
      dask.org/cluster-name: dsketch
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              dask.org/cluster-name: dsketch
        - podSelector:
            matchLabels:
              dsketch-client: "true"
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: dask-operator
