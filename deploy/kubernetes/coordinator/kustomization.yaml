apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources:
  - deployment.yaml
  - service.yaml
  - network-policy.yaml
  - scaling.yaml
configMapGenerator:
  - name: geofed-coordinator
    files: [geofed.toml]
