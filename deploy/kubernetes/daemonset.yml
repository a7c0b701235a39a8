# Runs slimwire on the nodes that have the label slimwire=router. Each keeps its own config in /etc/slimwire.
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: slimwire
  labels:
    app.kubernetes.io/name: slimwire
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: slimwire
  template:
    metadata:
      labels:
        app.kubernetes.io/name: slimwire
    spec:
      nodeSelector:
        slimwire: router
      hostNetwork: true
      # Otherwise a pod on the host's network cannot resolve the cluster's names, such as etcd's.
      dnsPolicy: ClusterFirstWithHostNet
      automountServiceAccountToken: false
      containers:
        - name: slimwire
          # Built from deploy/container/Containerfile. Put your registry before the name.
          image: slimwire:latest
          imagePullPolicy: IfNotPresent
          securityContext:
            # Nothing less gives a pod on the host's network both /dev/net/tun and a writable /proc/sys/net.
            privileged: true
            readOnlyRootFilesystem: true
          resources:
            # There is no CPU limit, since a throttled worker drops packets.
            requests:
              cpu: "1"
              # 256 MiB, plus 8 MiB of packet buffers for each queue of each port: here two ports of 64 queues.
              memory: 1280Mi
          # It may wait for etcd before it answers.
          startupProbe:
            httpGet: { host: 127.0.0.1, port: 9141, path: /readyz }
            periodSeconds: 2
            failureThreshold: 30
          readinessProbe:
            httpGet: { host: 127.0.0.1, port: 9141, path: /readyz }
          livenessProbe:
            httpGet: { host: 127.0.0.1, port: 9141, path: /healthz }
          volumeMounts:
            - { name: config, mountPath: /etc/slimwire }
            - { name: state, mountPath: /var/lib/slimwire }
      volumes:
        - name: config
          hostPath: { path: /etc/slimwire, type: Directory }
        - name: state
          hostPath: { path: /var/lib/slimwire, type: DirectoryOrCreate }
