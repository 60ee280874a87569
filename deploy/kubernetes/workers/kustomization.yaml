# A coordinator with workers. Use it in place of the coordinator's base.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - ../coordinator
  - deployment.yaml
  - service.yaml
  - network-policy.yaml
  - scaling.yaml
configMapGenerator:
  - name: geofed-coordinator
    behavior: replace
    files: [geofed.toml]
