apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: dispatchd
spec:
  replicas: 2
  template:
    spec:
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels:
                  app.kubernetes.io/name: dispatchd
      containers:
        - name: dispatchd
          env:
            - name: DISPATCHD_JOURNAL__URL
              value: postgresql://dispatchd@postgres.database.svc/dispatch?sslmode=verify-full&sslrootcert=/etc/dispatchd-secrets/postgres-ca.crt
            - name: DISPATCHD_JOURNAL__PASSWORD_FILE
              value: /etc/dispatchd-secrets/postgres-password
          # An update stops the second pod only when the first could take over. /readyz fails on a standby.
          readinessProbe:
            httpGet: {path: /readyz/replica}
            periodSeconds: 2
