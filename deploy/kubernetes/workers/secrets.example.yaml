# The Secrets that the Deployments need. They are no part of the base: fill in each <…>, or make
# them with your own tools. `openssl rand -hex 24` makes a token.
apiVersion: v1
kind: Secret
metadata:
  name: geofed-coordinator
stringData:
  # A line for each analyst.
  tokens: |
    analyst:<analyst token>
  # What the custodian of each site gave you.
  council.token: <agent token>
  council-ca.crt: <certificate>
  # For the calls to the workers.
  workers.token: <worker token>
  workers-ca.crt: <certificate>
---
apiVersion: v1
kind: Secret
metadata:
  name: geofed-coordinator-tls
type: kubernetes.io/tls
stringData:
  tls.crt: <certificate>
  tls.key: <key>
---
apiVersion: v1
kind: Secret
metadata:
  name: geofed-workers
stringData:
  tokens: |
    coordinator:<worker token>
---
# Its certificate must have the name geofed-workers.
apiVersion: v1
kind: Secret
metadata:
  name: geofed-workers-tls
type: kubernetes.io/tls
stringData:
  tls.crt: <certificate>
  tls.key: <key>
