apiVersion: apps/v1
kind: Deployment
metadata:
  name: geofed-agent
spec:
  selector:
    matchLabels:
      app.kubernetes.io/name: geofed-agent
  strategy:
    rollingUpdate:
      maxUnavailable: 0
  template:
    metadata:
      labels:
        app.kubernetes.io/name: geofed-agent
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
              app.kubernetes.io/name: geofed-agent
      containers:
        - name: agent
          image: geofed:0.2.0
          command: [geofed-agent]
          args:
            - --source-file=/etc/geofed/secrets/source
            - --policy=/etc/geofed/config/policy.toml
            - --listen=0.0.0.0:7471
            - --operations-listen=0.0.0.0:9090
            - --tls-certificate=/etc/geofed/tls/tls.crt
            - --tls-key=/etc/geofed/tls/tls.key
            - --tokens=/etc/geofed/secrets/tokens
            - --drain-timeout=60s
            - --log-format=json
          ports:
            - name: grpc
              containerPort: 7471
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
              memory: 512Mi
            limits:
              memory: 2Gi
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
            name: geofed-agent
        - name: secrets
          secret:
            secretName: geofed-agent
            defaultMode: 288 # 0440
        - name: tls
          secret:
            secretName: geofed-agent-tls
            defaultMode: 288 # 0440
        - name: spill
          emptyDir:
            sizeLimit: 10Gi
