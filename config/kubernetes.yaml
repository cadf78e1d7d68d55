# Two replicas behind a Service. docs/deploying.md makes the ConfigMap and the Secrets that this names.
apiVersion: apps/v1
kind: Deployment
metadata:
  name: armgate
spec:
  replicas: 2
  selector:
    matchLabels: { app: armgate }
  template:
    metadata:
      labels: { app: armgate }
    spec:
      # More than server.drain_delay and limits.drain_timeout together.
      terminationGracePeriodSeconds: 90
      securityContext:
        runAsNonRoot: true
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: armgate
          image: armgate:0.1.0 # Build the Dockerfile, and name your image here.
          ports:
            - { name: https, containerPort: 8443 }
            - { name: admin, containerPort: 9090 }
          envFrom:
            - secretRef: { name: armgate }
          env:
            - name: POD
              valueFrom:
                fieldRef: { fieldPath: metadata.name }
            - { name: OTEL_RESOURCE_ATTRIBUTES, value: "service.instance.id=$(POD)" }
          startupProbe:
            httpGet: { path: /healthz, port: admin }
            periodSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /healthz, port: admin }
          readinessProbe:
            httpGet: { path: /readyz, port: admin }
            periodSeconds: 2
          resources:
            requests: { cpu: 500m, memory: 512Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            # Without subPath, or a renewed certificate would never arrive.
            - { name: files, mountPath: /etc/armgate, readOnly: true }
      volumes:
        - name: files
          projected:
            sources:
              - configMap: { name: armgate }
              - secret:
                  name: armgate-server
                  items: [{ key: tls.crt, path: server.pem }, { key: tls.key, path: server.key }]
              - secret:
                  name: armgate-gateway
                  items: [{ key: tls.crt, path: gateway.pem }, { key: tls.key, path: gateway.key }]
---
apiVersion: v1
kind: Service
metadata:
  name: armgate
spec:
  type: LoadBalancer
  # Keeps the callers' addresses.
  externalTrafficPolicy: Local
  selector: { app: armgate }
  ports:
    - { name: https, port: 443, targetPort: https }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: armgate
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: armgate }
