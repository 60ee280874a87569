# The Secrets that the Deployment needs. They are no part of the base: fill in each <…>, or make
# them with your own tools. `openssl rand -hex 24` makes a token.
apiVersion: v1
kind: Secret
metadata:
  name: geofed-agent
stringData:
  # As in postgresql://reader:PASSWORD@database/gis
  source: <source>
  # A line for each coordinator that may call.
  tokens: |
    partner:<agent token>
---
apiVersion: v1
kind: Secret
metadata:
  name: geofed-agent-tls
type: kubernetes.io/tls
stringData:
  tls.crt: <certificate>
  tls.key: <key>
