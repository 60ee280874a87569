# Its name resolves to every ready replica, and a coordinator in this cluster balances over them.
# For a coordinator elsewhere, add a Service of type LoadBalancer with the same selector.
apiVersion: v1
kind: Service
metadata:
  name: geofed-agent
spec:
  clusterIP: None
  selector:
    app.kubernetes.io/name: geofed-agent
  ports:
    - name: grpc
      port: 7471
      targetPort: grpc
