# Apply this first. docs/cluster.md has the other steps.
apiVersion: v1
kind: Namespace
metadata:
  name: meshmpc
  labels: {pod-security.kubernetes.io/enforce: restricted}
---
# Traffic between these pods is not encrypted, so only the API is open to others.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata: {name: meshmpc, namespace: meshmpc}
spec:
  podSelector: {}
  ingress:
    - from:
        - podSelector: {}
    - ports:
        - {port: 8090}
