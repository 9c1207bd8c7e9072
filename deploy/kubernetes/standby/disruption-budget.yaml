# Nodes that are drained take one replica at a time.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: dispatchd
spec:
  minAvailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: dispatchd
