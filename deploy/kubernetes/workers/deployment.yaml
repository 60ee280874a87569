apiVersion: apps/v1
kind: Deployment
metadata:
  name: geofed-workers
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: geofed-workers
  strategy:
    rollingUpdate:
      maxUnavailable: 0
  template:
    metadata:
      labels:
        app.kubernetes.io/name: geofed-workers
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      # The pause before the stop, then --drain-timeout, and some to spare.
      terminationGracePeriodSeconds: 75
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels:
              app.kubernetes.io/name: geofed-workers
      containers:
        - name: worker
          image: geofed:0.2.0
          command: [geofed]
          args:
            - worker
            - --config=/etc/geofed/config/geofed.toml
            - --listen=0.0.0.0:7490
            - --operations-listen=0.0.0.0:9090
            - --tls-certificate=/etc/geofed/tls/tls.crt
            - --tls-key=/etc/geofed/tls/tls.key
            - --tokens=/etc/geofed/callers/tokens
            - --drain-timeout=60s
            - --log-format=json
          ports:
            - name: grpc
              containerPort: 7490
            - name: operations
              containerPort: 9090
          livenessProbe:
            httpGet:
              path: /livez
              port: operations
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet:
              path: /readyz
              port: operations
            periodSeconds: 5
            timeoutSeconds: 5
          lifecycle:
            # New callers go elsewhere before the port closes.
            preStop:
              sleep:
                seconds: 5
          resources:
            requests:
              cpu: "2"
              memory: 2Gi
            limits:
              memory: 4Gi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - { name: config, mountPath: /etc/geofed/config, readOnly: true }
            - { name: secrets, mountPath: /etc/geofed/secrets, readOnly: true }
            - { name: callers, mountPath: /etc/geofed/callers, readOnly: true }
            - { name: tls, mountPath: /etc/geofed/tls, readOnly: true }
            - { name: spill, mountPath: /tmp }
      volumes:
        # A worker has the coordinator's config and credentials.
        - name: config
          configMap:
            name: geofed-coordinator
        - name: secrets
          secret:
            secretName: geofed-coordinator
            defaultMode: 288 # 0440
        - name: callers
          secret:
            secretName: geofed-workers
            defaultMode: 288 # 0440
        - name: tls
          secret:
            secretName: geofed-workers-tls
            defaultMode: 288 # 0440
        - name: spill
          emptyDir:
            sizeLimit: 10Gi
