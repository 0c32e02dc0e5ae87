# Needs KubeRay 1.6 or later, and the image of deploy/Dockerfile.
apiVersion: ray.io/v1
kind: RayCluster
metadata: {name: meshmpc, namespace: meshmpc}
spec:
  rayVersion: "2.61.0"
  # Recreate would end all pods at a change of this file, with no safe input. See docs/cluster.md.
  upgradeStrategy: {type: None}
  authOptions: {mode: token, secretName: meshmpc}
  gcsFaultToleranceOptions:
    redisAddress: redis:6379
    redisPassword:
      valueFrom: {secretKeyRef: {name: meshmpc, key: redis_password}}
  headGroupSpec:
    rayStartParams: {num-cpus: "0"}  # so that no actor is lost with the head
    template:
      spec:
        securityContext: {runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}}
        containers:
          - name: ray-head
            image: meshmpc:0.1.0
            securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
            resources:
              requests: {cpu: 500m, memory: 5Gi}
              limits: {memory: 5Gi}
  workerGroupSpecs:
    - groupName: agents
      replicas: 2
      minReplicas: 2
      maxReplicas: 2
      rayStartParams: {}
      template:
        spec:
          securityContext: {runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}}
          containers:
            - name: ray-worker
              image: meshmpc:0.1.0
              securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
              resources:
                requests: {cpu: "2", memory: 2Gi}
                limits: {memory: 2Gi}
              # The equipment's credentials are here and not at the driver, so the links run here.
              envFrom:
                - secretRef: {name: meshmpc-equipment, optional: true}
              volumeMounts:
                - {name: certificates, mountPath: /etc/equipment, readOnly: true}
          volumes:
            - name: certificates
              secret: {secretName: meshmpc-equipment-certificates, optional: true}
