apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: meshmpc-state
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: {storage: 1Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: meshmpc
spec:
  selector: {ray.io/cluster: meshmpc, ray.io/node-type: head}
  ports:
    - {name: api, port: 8080, targetPort: 8090}
---
# Ray's traffic and the agents' streams are not encrypted, so only the API is open to other pods.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: meshmpc
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/part-of: meshmpc}
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/part-of: meshmpc}
    - ports:
        - {port: 8090}
