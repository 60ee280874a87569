apiVersion: v1
kind: Service
metadata:
  name: geofed-coordinator
spec:
  # A PostgreSQL client cancels over a new connection, which must reach the same pod.
  sessionAffinity: ClientIP
  selector:
    app.kubernetes.io/name: geofed-coordinator
  ports:
    - name: grpc
      port: 7470
      targetPort: grpc
    - name: postgres
      port: 7432
      targetPort: postgres
