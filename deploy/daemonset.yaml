# Checked against the Kubernetes schema and run by podman, but not run on a cluster.
#
# Set the image, the interface and the port, and make the key that the nodes share:
#   head -c 32 /dev/urandom | kubectl create secret generic shunt-cookie-key --from-file=key=/dev/stdin
# The namespace must allow privileged pods, for the host's network and the capabilities.
apiVersion: v1
kind: ConfigMap
metadata:
  name: shunt
data:
  shunt.toml: |
    iface = "eth0"
    listen = ["8080"]
    cookie-key-file = "/run/secrets/shunt/key"
    log-format = "json"
    shutdown-timeout = "30s"
---
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: shunt
  labels:
    app.kubernetes.io/name: shunt
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: shunt
  updateStrategy:
    type: RollingUpdate
    rollingUpdate:
      # An interface takes one XDP program, so the old pod must go before the new one comes.
      maxSurge: 0
      maxUnavailable: 1
  template:
    metadata:
      labels:
        app.kubernetes.io/name: shunt
    spec:
      hostNetwork: true
      automountServiceAccountToken: false
      terminationGracePeriodSeconds: 45
      nodeSelector:
        kubernetes.io/os: linux
      containers:
        - name: shunt
          image: registry.example/shunt:0.1.0
          # Kubernetes gives capabilities only to root, so the server drops both once it has started.
          args:
            - serve
            - --config=/etc/shunt/shunt.toml
            - --metrics=[::]:9464
            - --user=nobody
          ports:
            - name: http
              containerPort: 8080
            - name: metrics
              containerPort: 9464
          securityContext:
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            seccompProfile:
              type: RuntimeDefault
            capabilities:
              drop: [ALL]
              add: [BPF, PERFMON, NET_ADMIN, NET_RAW, IPC_LOCK, NET_BIND_SERVICE, SETUID, SETGID]
          # Probes come from the node itself, so one of port 8080 would say nothing of XDP.
          startupProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 30
          livenessProbe:
            httpGet: {path: /healthz, port: metrics}
            periodSeconds: 10
            timeoutSeconds: 6
          readinessProbe:
            httpGet: {path: /readyz, port: metrics}
            periodSeconds: 2
            timeoutSeconds: 2
          # Whole CPUs with equal limits get cores of their own from the static CPU manager.
          resources:
            requests: {cpu: "2", memory: 3Gi}
            limits: {cpu: "2", memory: 3Gi}
          volumeMounts:
            - {name: config, mountPath: /etc/shunt, readOnly: true}
            - {name: cookie-key, mountPath: /run/secrets/shunt, readOnly: true}
      volumes:
        - name: config
          configMap:
            name: shunt
        - name: cookie-key
          secret:
            secretName: shunt-cookie-key
            # 0400: the server refuses a key that others can read.
            defaultMode: 256
