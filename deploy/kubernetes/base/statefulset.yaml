apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: dispatchd
spec:
  # An area has one dispatcher. To scale out, add areas; for a second replica that stands by, see ../standby.
  replicas: 1
  serviceName: dispatchd
  # Otherwise a pod that is not ready, say for a wrong broker address, would block the update that mends it.
  podManagementPolicy: Parallel
  template:
    spec:
      automountServiceAccountToken: false
      # These would arrive as DISPATCHD_PORT and the like, and be read as settings.
      enableServiceLinks: false
      terminationGracePeriodSeconds: 30
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: dispatchd
          image: dispatchd
          ports:
            - name: http
              containerPort: 8080
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 60
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 15
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 10
            timeoutSeconds: 5
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {cpu: "2", memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          volumeMounts:
            - {name: settings, mountPath: /etc/dispatchd, readOnly: true}
            - {name: secrets, mountPath: /etc/dispatchd-secrets, readOnly: true}
            - {name: state, mountPath: /var/lib/dispatchd}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: settings
          configMap: {name: dispatchd}
        - name: secrets
          secret: {secretName: dispatchd, defaultMode: 288} # 0440
        - name: tmp
          emptyDir: {sizeLimit: 256Mi}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests:
            storage: 10Gi
