# A cluster for the Dask Kubernetes operator. Push the image of deploy/Dockerfile and put its name below.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: daskketch
spec:
  scheduler:
    spec:
      automountServiceAccountToken: false
      containers:
        - name: scheduler
          image: &image daskketch:local
          args: [dask, scheduler, --no-dashboard]
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            httpGet: {port: http-dashboard, path: /health}
            periodSeconds: 5
          resources:
            requests: {cpu: "1", memory: 4Gi}
            limits: {memory: 4Gi}
          securityContext: &unprivileged
            runAsNonRoot: true
            readOnlyRootFilesystem: true
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
            seccompProfile: {type: RuntimeDefault}
          volumeMounts: &mounts
            - {name: scratch, mountPath: /tmp}
      volumes: &volumes
        - {name: scratch, emptyDir: {}}
    service:
      # Whoever reaches the scheduler can run code on the workers. Never make this a LoadBalancer or NodePort.
      type: ClusterIP
      selector:
        dask.org/cluster-name: daskketch
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
  worker:
    replicas: 4
    spec:
      automountServiceAccountToken: false
      containers:
        - name: worker
          image: *image
          # The operator sets DASK_WORKER_NAME and DASK_SCHEDULER_ADDRESS.
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "4", --memory-limit, 7GiB, --no-dashboard]
          # AWS_* variables. Leave the secret out where pods get a role from the platform.
          envFrom:
            - secretRef: {name: daskketch-s3, optional: true}
          resources:
            requests: {cpu: "4", memory: 8Gi}
            limits: {memory: 8Gi}
          securityContext: *unprivileged
          volumeMounts: *mounts
      volumes: *volumes
