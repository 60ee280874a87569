# It limits the ports. Add `from` and `to` where you know the addresses.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: geofed-agent
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: geofed-agent
  policyTypes: [Ingress, Egress]
  ingress:
    - ports:
        - port: grpc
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
    # PostgreSQL and MySQL.
    - ports:
        - port: 5432
        - port: 3306
