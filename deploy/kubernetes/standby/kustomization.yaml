# An area with two replicas on different nodes, and its journal in PostgreSQL. Apply it in place of the area's folder.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: dispatchd-north
resources:
  - ../areas/north
  - disruption-budget.yaml
patches:
  - path: replicas.yaml
