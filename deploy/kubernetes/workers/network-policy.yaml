# It limits the ports. Add `from` and `to` where you know the addresses.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: geofed-workers
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: geofed-workers
  policyTypes: [Ingress, Egress]
  ingress:
    - ports:
        - port: grpc
      from:
        - podSelector:
            matchExpressions:
              - key: app.kubernetes.io/name
                operator: In
                values: [geofed-coordinator, geofed-workers]
    - ports:
        - port: operations
      from:
        - namespaceSelector:
            matchLabels:
              kubernetes.io/metadata.name: monitoring
  egress:
    - ports:
        - { port: 53, protocol: UDP }
        - { port: 53, protocol: TCP }
    # The agents.
    - ports:
        - port: 7471
        - port: 443
    # The other workers.
    - ports:
        - port: 7490
