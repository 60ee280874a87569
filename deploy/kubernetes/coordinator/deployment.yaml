apiVersion: apps/v1
kind: Deployment
metadata:
  name: geofed-coordinator
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: geofed-coordinator
  strategy:
    rollingUpdate:
      maxUnavailable: 0
  template:
    metadata:
      labels:
        app.kubernetes.io/name: geofed-coordinator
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
              app.kubernetes.io/name: geofed-coordinator
      containers:
        - name: coordinator
          image: geofed:0.2.0
          command: [geofed]
          args:
            - serve
            - --config=/etc/geofed/config/geofed.toml
            - --listen=0.0.0.0:7470
            - --postgres-listen=0.0.0.0:7432
            - --operations-listen=0.0.0.0:9090
            - --tls-certificate=/etc/geofed/tls/tls.crt
            - --tls-key=/etc/geofed/tls/tls.key
            - --tokens=/etc/geofed/secrets/tokens
            - --drain-timeout=60s
            - --log-format=json
          ports:
            - name: grpc
              containerPort: 7470
            - name: postgres
              containerPort: 7432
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
              cpu: "1"
              memory: 1Gi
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
            - { name: tls, mountPath: /etc/geofed/tls, readOnly: true }
            - { name: spill, mountPath: /tmp }
      volumes:
        - name: config
          configMap:
            name: geofed-coordinator
        - name: secrets
          secret:
            secretName: geofed-coordinator
            defaultMode: 288 # 0440
        - name: tls
          secret:
            secretName: geofed-coordinator-tls
            defaultMode: 288 # 0440
        - name: spill
          emptyDir:
            sizeLimit: 10Gi
