# Prometheus rules for workers that are scraped under the job name "keytide".
groups:
  - name: keytide
    rules:
      - alert: KeytideUpdateOverdue
        expr: max(keytide_update_overdue_seconds) > 60
        labels: {severity: critical}
        annotations:
          summary: Devices have no key for the current period.
      - alert: KeytideNoWorkerReady
        expr: (sum(keytide_ready) or vector(0)) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No worker can publish. Its /readyz says why.
      - alert: KeytideWorkerDown
        expr: up{job="keytide"} == 0 or keytide_ready == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A worker is down, or cannot reach the registry or the bus.
      - alert: KeytideCommandsRefused
        expr: max by (reason) (increase(keytide_commands_refused_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Commands are being refused. A device that should be revoked may not be.
      - alert: KeytideTreeNearlyFull
        expr: min(keytide_leaves_free / (keytide_leaves_free + keytide_holders + keytide_revoked)) < 0.1
        labels: {severity: warning}
        annotations:
          summary: Under a tenth of the leaves are left, and the capacity cannot be raised.
