# Prometheus rules for the jobs "keytide" (workers), "keytide-relay", "keytide-gate" and "keytide-device" (daemons).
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
      - alert: KeytideNoLeader
        expr: max(keytide_leader) == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: No worker is the leader, so updates and answers come late.
      - alert: KeytideCommandsUnanswered
        expr: min(keytide_oldest_command_age_seconds) > 60
        labels: {severity: critical}
        annotations:
          summary: A command has waited for over a minute. A device that should be revoked is not.
      - alert: KeytideCommandsRefused
        expr: max by (reason) (increase(keytide_commands_refused_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: Commands are being refused. A device that should be revoked may not be.
      - alert: KeytideTreeNearlyFull
        expr: min(keytide_leaves_free / (keytide_leaves_free + keytide_holders + keytide_revoked)) < 0.1
        labels: {severity: warning}
        annotations:
          summary: Under a tenth of the leaves are left. `keytide rotate` gives a new tree.
      - alert: KeytideRelayDown
        expr: up{job="keytide-relay"} == 0 or keytide_relay_ready == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A relay is down, or cannot answer for the current period.
      - alert: KeytideRelayBehind
        expr: keytide_relay_update_overdue_seconds > 60
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A relay lacks the current period, so its devices do.
      - alert: KeytideNoDeviceFetches
        expr: min(keytide_relay_idle_periods) > 3
        labels: {severity: critical}
        annotations:
          summary: No update has been fetched from any relay for three periods.
      - alert: KeytideDevicesBehind
        expr: avg(keytide_device_up_to_date unless keytide_device_revoked == 1) < 0.9
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Over a tenth of the devices that are not revoked lack the current key.
      - alert: KeytideGateNotReady
        expr: up{job="keytide-gate"} == 0 or keytide_gate_ready == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A gate is down, refuses live devices, or would not hear of a revocation. Its /readyz says which.
      - alert: KeytideSecretNotCurrent
        expr: count by (secret) (keytide_secret_current == 0 unless on (instance) keytide_device_revoked == 1) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: On live devices, a secret is missing, stale or not applied. `keytide status --home DIR` says why.
      - alert: KeytideSecretNotPublished
        expr: keytide_secret_publishing_faults > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: A publisher's secret is superseded, has not gone out, or cannot follow its file.
