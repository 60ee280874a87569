# Its name resolves to every ready worker, which is how the coordinator finds them.
apiVersion: v1
kind: Service
metadata:
  name: geofed-workers
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: geofed-workers
  ports:
    - name: grpc
      port: 7490
      targetPort: grpc
