apiVersion: v1
kind: PersistentVolumeClaim
metadata: {name: meshmpc-state, namespace: meshmpc}
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 1Gi}
---
apiVersion: v1
kind: Service
metadata: {name: meshmpc, namespace: meshmpc}
spec:
  selector: {app.kubernetes.io/name: meshmpc-driver}
  publishNotReadyAddresses: true  # operators need the API most while an agent is down
  ports:
    - {name: api, port: 8080, targetPort: api}
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: meshmpc, namespace: meshmpc}
spec:
  replicas: 1
  strategy: {type: Recreate}  # a second driver would be refused
  selector:
    matchLabels: {app.kubernetes.io/name: meshmpc-driver}
  template:
    metadata:
      labels: {app.kubernetes.io/name: meshmpc-driver}
    spec:
      securityContext: {runAsNonRoot: true, fsGroup: 1000, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: service
          image: meshmpc:0.1.0
          # A driver must live on a Ray node. This one has no CPUs, so no actor ends with the pod.
          command:
            - sh
            - -c
            - >-
              ray start --address $(HEAD) --num-cpus 0 --object-store-memory 100000000 &&
              exec meshmpc serve /etc/meshmpc/scenario.yaml --policy /etc/meshmpc/policy.json
              --address $(HEAD) --host 0.0.0.0 --port 8090 --state /var/lib/meshmpc
              --leave-running
          # Give it no equipment certificates: a link that needs its files would end with this pod.
          env:
            - {name: HEAD, value: "meshmpc-head-svc:6379"}
            - {name: RAY_gcs_rpc_server_reconnect_timeout_s, value: "600"}
            - {name: RAY_AUTH_MODE, value: token}
            - name: RAY_AUTH_TOKEN
              valueFrom: {secretKeyRef: {name: meshmpc, key: auth_token}}
            - name: MESHMPC_TOKEN
              valueFrom: {secretKeyRef: {name: meshmpc, key: api_token}}
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
          ports:
            - {name: api, containerPort: 8090}
          startupProbe:
            httpGet: {path: /healthz, port: api}
            failureThreshold: 30
          livenessProbe:
            httpGet: {path: /healthz, port: api}
          readinessProbe:
            httpGet: {path: /readyz, port: api}
          resources:
            requests: {cpu: 250m, memory: 1Gi}
            limits: {memory: 2Gi}
          volumeMounts:
            - {name: scenario, mountPath: /etc/meshmpc, readOnly: true}
            - {name: state, mountPath: /var/lib/meshmpc}
      volumes:
        - {name: scenario, configMap: {name: meshmpc}}
        - {name: state, persistentVolumeClaim: {claimName: meshmpc-state}}
