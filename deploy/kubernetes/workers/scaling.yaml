apiVersion: autoscaling/v2
kind: HorizontalPodAutoscaler
metadata:
  name: geofed-workers
spec:
  scaleTargetRef:
    apiVersion: apps/v1
    kind: Deployment
    name: geofed-workers
  minReplicas: 2
  maxReplicas: 16
  behavior:
    # A worker that goes away fails the long queries that it has a part in.
    scaleDown:
      stabilizationWindowSeconds: 1800
  metrics:
    - type: Resource
      resource:
        name: cpu
        target:
          type: Utilization
          averageUtilization: 70
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: geofed-workers
spec:
  maxUnavailable: 1
  selector:
    matchLabels:
      app.kubernetes.io/name: geofed-workers
