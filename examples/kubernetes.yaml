# teegate beside vLLM in one confidential pod. The pod's VM is what is measured, so its runtime must bind this spec
# and these images into the measurement, for example through a Kata agent policy in the init data.
# That policy must also refuse exec and further containers: whatever runs privileged in the pod can attest any key.
# Replace the runtime class, both images, the model and the signer's key.
apiVersion: v1
kind: ConfigMap
metadata:
  name: teegate
data:
  config.yaml: |
    listen-port: 8443
    metrics-port: 8081
    upstream-port: 8000
    upstream:
      # The pod is not ready until vLLM has loaded its model.
      health-path: /health
    api-signer-public-key: F3qZ0S0aYb1nQn7mB5yJ3m1xk9mYkQ8o6r2gE8v0wXU
    paths: [/v1/chat/completions, /v1/completions, /v1/models]
    rate-limit: 5
    rate-burst: 20
    # Longer than the load balancer takes to drop a pod that is stopping.
    drain-delay: 20s
    drain-timeout: 10m
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: inference
spec:
  replicas: 2
  strategy:
    rollingUpdate: { maxUnavailable: 0, maxSurge: 1 }
  selector:
    matchLabels: { app: inference }
  template:
    metadata:
      labels: { app: inference }
    spec:
      runtimeClassName: kata-qemu-snp
      automountServiceAccountToken: false
      enableServiceLinks: false
      # Longer than drain-delay plus drain-timeout.
      terminationGracePeriodSeconds: 630
      initContainers:
        # As a sidecar it is stopped after teegate, so draining streams keep their upstream.
        - name: vllm
          restartPolicy: Always
          image: registry.example.com/vllm:pinned-by-digest
          args: [--model, MODEL, --host, 127.0.0.1, --port, "8000", --no-enable-prefix-caching]
      containers:
        - name: teegate
          image: registry.example.com/teegate:pinned-by-digest
          # Kata gives a container neither /dev/sev-guest nor configfs, so this one makes the node itself.
          command:
            - sh
            - -ec
            - |
              IFS=: read -r major minor < /sys/devices/virtual/misc/sev-guest/dev
              [ -e /dev/sev-guest ] || mknod -m 600 /dev/sev-guest c "$major" "$minor"
              exec node --max-semi-space-size=16 --no-allocation-site-pretenuring /app/dist/cli/main.js -c /etc/teegate/config.yaml
          ports:
            - { name: https, containerPort: 8443 }
            - { name: metrics, containerPort: 8081 }
          readinessProbe:
            httpGet: { path: /readyz, port: metrics }
            periodSeconds: 2
          livenessProbe:
            httpGet: { path: /healthz, port: metrics }
          # To make that node and open it. The privilege ends at the pod's VM.
          securityContext: { privileged: true, runAsUser: 0, readOnlyRootFilesystem: true }
          resources:
            requests: { cpu: 500m, memory: 256Mi }
            limits: { memory: 1Gi }
          volumeMounts:
            - { name: config, mountPath: /etc/teegate, readOnly: true }
            - { name: state, mountPath: /var/lib/teegate }
      volumes:
        # Waiting usage records and budgets, in the VM's memory. They outlast a restart of the container.
        # Set redis-url so that they outlast the pod, and so that the replicas share each budget.
        - name: state
          emptyDir: { medium: Memory, sizeLimit: 256Mi }
        - name: config
          configMap: { name: teegate }
---
# TCP, not an ingress: TLS must end inside the VM.
apiVersion: v1
kind: Service
metadata:
  name: inference
spec:
  type: LoadBalancer
  externalTrafficPolicy: Local
  selector: { app: inference }
  ports:
    - { name: https, port: 443, targetPort: https }
