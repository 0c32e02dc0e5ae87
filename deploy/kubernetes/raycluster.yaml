# Needs KubeRay 1.6 or later, the image of deploy/Dockerfile, and:
#   kubectl create secret generic meshmpc --from-literal=auth_token=... --from-literal=api_token=...
#   kubectl create configmap meshmpc --from-file=scenario.yaml --from-file=policy.json
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: meshmpc
spec:
  rayVersion: "2.61.0"
  authOptions: {mode: token, secretName: meshmpc}
  headGroupSpec:
    rayStartParams: {}
    template:
      metadata:
        labels: {app.kubernetes.io/part-of: meshmpc}
      spec:
        securityContext: {runAsNonRoot: true, fsGroup: 1000}
        containers:
          # A driver must live on a Ray node, so it runs beside the head and shares its sockets.
          - name: ray-head
            image: meshmpc:0.1.0
            resources:
              requests: {cpu: "2", memory: 3Gi}
              limits: {memory: 3Gi}
            lifecycle:
              preStop:  # outlive the driver, which needs Ray to apply the safe input
                exec: {command: [sleep, "20"]}
            volumeMounts:
              - {name: ray-sockets, mountPath: /tmp/ray}
          - name: service
            image: meshmpc:0.1.0
            command:
              - sh
              - -c
              - >-
                exec meshmpc serve /etc/meshmpc/scenario.yaml --policy /etc/meshmpc/policy.json
                --address 127.0.0.1:6379 --host 0.0.0.0 --port 8090 --state /var/lib/meshmpc
            env:
              - {name: RAY_AUTH_MODE, value: token}
              - name: RAY_AUTH_TOKEN
                valueFrom: {secretKeyRef: {name: meshmpc, key: auth_token}}
              - name: MESHMPC_TOKEN
                valueFrom: {secretKeyRef: {name: meshmpc, key: api_token}}
            ports:
              - {name: api, containerPort: 8090}
            # No readiness probe: workers reach the head only while its pod counts as ready.
            livenessProbe:
              httpGet: {path: /healthz, port: api}
              initialDelaySeconds: 30
            resources:
              requests: {cpu: 250m, memory: 512Mi}
              limits: {memory: 1Gi}
            volumeMounts:
              - {name: ray-sockets, mountPath: /tmp/ray}
              - {name: scenario, mountPath: /etc/meshmpc, readOnly: true}
              - {name: state, mountPath: /var/lib/meshmpc}
        terminationGracePeriodSeconds: 40
        volumes:
          - {name: ray-sockets, emptyDir: {}}
          - {name: scenario, configMap: {name: meshmpc}}
          - {name: state, persistentVolumeClaim: {claimName: meshmpc-state}}
  workerGroupSpecs:
    - groupName: agents
      replicas: 2
      minReplicas: 2
      maxReplicas: 2
      rayStartParams: {}
      template:
        metadata:
          labels: {app.kubernetes.io/part-of: meshmpc}
        spec:
          securityContext: {runAsNonRoot: true}
          containers:
            - name: ray-worker
              image: meshmpc:0.1.0
              resources:
                requests: {cpu: "2", memory: 2Gi}
                limits: {memory: 2Gi}
