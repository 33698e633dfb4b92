# Makes load from two nodes at once. The container's arguments and capabilities are tested in a virtual
# machine, but the Job has not been run on a cluster.
#
# Set the image and the variables, and start the Job with a time by which both pods will be running:
#   sed "s/SET-START-TIME/$(date -u -d '+2 min' +%FT%TZ)/" deploy/load-job.yaml | kubectl create -f -
# The namespace must allow privileged pods, for the host's network and the capabilities.
apiVersion: batch/v1
kind: Job
metadata:
  name: shunt-load
spec:
  completions: 2
  parallelism: 2
  # A pod that ran again would run alone.
  backoffLimit: 0
  activeDeadlineSeconds: 900
  template:
    metadata:
      labels:
        app.kubernetes.io/name: shunt-load
    spec:
      restartPolicy: Never
      hostNetwork: true
      dnsPolicy: ClusterFirstWithHostNet
      automountServiceAccountToken: false
      nodeSelector:
        kubernetes.io/os: linux
      # Only one Shunt process can have an interface's queues.
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              namespaceSelector: {}
              labelSelector:
                matchExpressions:
                  - {key: app.kubernetes.io/name, operator: In, values: [shunt, shunt-load]}
      containers:
        - name: load
          image: registry.example/shunt:0.1.0
          command: [/usr/bin/shunt-bench]
          # The rate and the connections are for each pod. Give gates to `shunt-bench merge`.
          args:
            - load
            - $(URL)
            - --iface=$(IFACE)
            - --connections=$(CONNECTIONS)
            - --rate=$(RATE)
            - --duration=$(DURATION)
            - --start-at=$(START_AT)
            - --timeout=10s
            - --json
          env:
            - {name: URL, value: "http://192.0.2.1:8080/"}
            - {name: IFACE, value: "eth0"}
            - {name: CONNECTIONS, value: "200"}
            - {name: RATE, value: "20k"}
            - {name: DURATION, value: "60s"}
            - {name: START_AT, value: "SET-START-TIME"}
          securityContext:
            # Kubernetes gives capabilities only to root.
            runAsUser: 0
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            seccompProfile:
              type: RuntimeDefault
            capabilities:
              drop: [ALL]
              add: [BPF, PERFMON, NET_ADMIN, NET_RAW, IPC_LOCK]
          # Whole CPUs with equal limits get cores of their own from the static CPU manager.
          resources:
            requests: {cpu: "2", memory: 3Gi}
            limits: {cpu: "2", memory: 3Gi}
