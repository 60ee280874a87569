# It limits the ports. Add `from` and `to` where you know the addresses.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: geofed-coordinator
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: geofed-coordinator
  policyTypes: [Ingress, Egress]
  ingress:
    - ports:
        - port: grpc
        - port: postgres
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
    # The workers, if there are any.
    - ports:
        - port: 7490
