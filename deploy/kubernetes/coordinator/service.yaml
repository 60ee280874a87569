apiVersion: v1
kind: Service
metadata:
  name: geofed-coordinator
spec:
  selector:
    app.kubernetes.io/name: geofed-coordinator
  ports:
    - name: grpc
      port: 7470
      targetPort: grpc
