# One run on the dask-kubernetes operator. Set the image, the spec and the bucket, then:
#
#   kubectl create secret generic dfield-storage --from-env-file aws.env
#   kubectl apply -f deploy/daskjob.yaml
#
# A run that fails is tried twice more, and resumes. Then the job fails and its workers are freed.
# To resume after that, delete the DaskJob and apply this file again.
apiVersion: v1
kind: ConfigMap
metadata:
  name: dfield-spec
data:
  field.toml: |
    seed = 7
    dtype = "float32"
    kernel = { type = "epanechnikov", radius = 32.0 }
    measure = { type = "stable", alpha = 1.5 }

    [grid]
    y = { start = 0.0, step = 1.0, size = 65536 }
    x = { start = 0.0, step = 1.0, size = 65536 }
---
# Whoever reaches a Dask scheduler can run code on its workers, so only the job's own pods and the
# operator may. This takes a network plugin that enforces policies.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dfield
spec:
  podSelector:
    matchLabels:
      dask.org/cluster-name: dfield
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels:
              dask.org/cluster-name: dfield
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: dask-operator
---
apiVersion: kubernetes.dask.org/v1
kind: DaskJob
metadata:
  name: dfield
spec:
  job:
    spec:
      # The operator frees the workers only once this pod has ended, and a pod that Kubernetes
      # restarts never does. The shell below counts the tries instead.
      restartPolicy: Never
      automountServiceAccountToken: false
      containers:
        - name: run
          image: &image registry.example.com/dfield:latest
          command: [sh, -c, '"$@" || "$@" || "$@"', sh]
          # The operator sets DASK_SCHEDULER_ADDRESS, here and on the workers.
          args: [dfield, run, /spec/field.toml, "s3://my-bucket/field.zarr", --worker-timeout, "900"]
          env:
            # The scheduler's pod may start long after this one.
            - {name: DASK_DISTRIBUTED__COMM__TIMEOUTS__CONNECT, value: 600s}
          envFrom: &credentials
            - secretRef:
                name: dfield-storage
          securityContext: &unprivileged
            runAsNonRoot: true
            allowPrivilegeEscalation: false
            capabilities:
              drop: [ALL]
          resources:
            requests: {cpu: 500m, memory: 1Gi}
          volumeMounts:
            - {name: spec, mountPath: /spec, readOnly: true}
      volumes:
        - name: spec
          configMap:
            name: dfield-spec
  cluster:
    spec:
      scheduler:
        spec:
          automountServiceAccountToken: false
          containers:
            - name: scheduler
              image: *image
              args: [dask, scheduler, --host, $(POD_IP), --port, "8786", --no-dashboard,
                     --dashboard-address, "$(POD_IP):8787"]
              env:
                - name: POD_IP
                  valueFrom:
                    fieldRef:
                      fieldPath: status.podIP
              ports:
                - {name: tcp-comm, containerPort: 8786, protocol: TCP}
                - {name: http-dashboard, containerPort: 8787, protocol: TCP}
              readinessProbe:
                httpGet: {port: http-dashboard, path: /health}
              securityContext: *unprivileged
              resources:
                requests: {cpu: "1", memory: 1Gi}
        service:
          type: ClusterIP
          selector:
            dask.org/cluster-name: dfield
            dask.org/component: scheduler
          ports:
            - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
            - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
      worker:
        replicas: 8
        spec:
          automountServiceAccountToken: false
          containers:
            - name: worker
              image: *image
              args: [dask, worker, $(DASK_SCHEDULER_ADDRESS), --name, $(DASK_WORKER_NAME),
                     --nthreads, "1", --memory-limit, 2GiB, --no-dashboard,
                     --dashboard-address, "127.0.0.1:0"]
              envFrom: *credentials
              securityContext: *unprivileged
              resources:
                requests: {cpu: "1", memory: 2Gi}
                limits: {memory: 2Gi}
