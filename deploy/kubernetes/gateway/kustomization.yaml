# The gateway of one area: the service's pod, with another command and no journal. It has a namespace of its own, so
# that a network policy can let it alone reach the plant. Copy this folder for each gateway.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: dispatchd-north-gateway
resources:
  - ../base
# A change to a file restarts the pod. Add the point lists here, and the fleet if gateway.toml names it.
configMapGenerator:
  - name: dispatchd
    files: [gateway.toml]
patches:
  - target: {kind: StatefulSet}
    patch: |
      - op: add
        path: /spec/template/spec/containers/0/args
        value: [gateway, -c, /etc/dispatchd/gateway.toml]
      - op: test
        path: /spec/template/spec/containers/0/volumeMounts/2/name
        value: state
      - op: remove
        path: /spec/template/spec/containers/0/volumeMounts/2
      - op: remove
        path: /spec/volumeClaimTemplates
