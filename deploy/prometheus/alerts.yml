# Alert rules for keyroll. alerts.test.yml shows when each fires.
groups:
  - name: keyroll
    rules:
      - alert: KeyrollRotationOverdue
        expr: |
          time() - keyroll_owner_next_rotation_timestamp_seconds > 86400
          or
          time() - keyroll_owner_key_timestamp_seconds > 90 * 86400
            unless keyroll_owner_next_rotation_timestamp_seconds
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: The key is overdue for rotation. Run `keyroll status`, and read the owner's log.

      - alert: KeyrollRotationStuck
        expr: |
          keyroll_owner_rotation_failed == 1
          or
          keyroll_owner_rotation_running == 1
            and changes(keyroll_owner_rotation_done_blocks[15m]) == 0
            and changes(keyroll_owner_epoch[15m]) == 0
        for: 15m
        labels: { severity: critical }
        annotations:
          summary: A rotation makes no progress, so the old key lives on. `keyroll status` says why.

      - alert: KeyrollBlockAuthenticationFailed
        expr: keyroll_owner_block_authentication_failures > 0 or keyroll_owner_tampering == 1
        labels: { severity: critical }
        annotations:
          summary: Blocks passed their checksum and did not open. Secure the host, then rotate.

      - alert: KeyrollLifetimeFailuresHigh
        expr: keyroll_owner_lifetime_failures >= keyroll_owner_lifetime_failure_ceiling / 2
        labels: { severity: critical }
        annotations:
          summary: Failed blocks have used up half of the ceiling at which all reads stop. Move the data to a new store on another host.

      - alert: KeyrollHostWentBack
        expr: keyroll_owner_host_went_back == 1
        labels: { severity: critical }
        annotations:
          summary: The host lacks changes that it had acknowledged, so no key can change. Choose `keyroll reconcile` or `keyroll recover`.

      - alert: KeyrollObjectsDamaged
        expr: keyroll_owner_damaged_objects > 0
        labels: { severity: critical }
        annotations:
          summary: Objects are damaged. `keyroll verify` names them, and `keyroll repair` mends them from a backup.

      - alert: KeyrollHostDiskLow
        expr: keyroll_host_free_bytes < keyroll_host_sweep_needs_bytes + 2^30
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The host's disk has less than 1 GiB beyond what a rotation needs.

      - alert: KeyrollOwnerDiskLow
        expr: keyroll_owner_free_bytes < 2^30
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The owner's disk has less than 1 GiB free.

      - alert: KeyrollClockInDoubt
        expr: keyroll_owner_clock_state{state=~"unconfirmed|behind"} == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: The owner's clock is far from its proven time, so expiry is held back. Check the date, then do as `keyroll status` says.

      - alert: KeyrollClockWaiting
        expr: keyroll_owner_clock_state{state="waiting"} == 1
        for: 10m
        labels: { severity: info }
        annotations:
          summary: The owner's clock is ahead, after downtime or a jump, and is believed after an hour. If it is wrong, correct it now.

      - alert: KeyrollHostUnusable
        expr: keyroll_owner_host_up == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: The owner cannot use its host. `keyroll status` says why.

      - alert: KeyrollDown
        expr: up{job=~"keyroll-.*"} == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: A keyroll daemon does not answer its scraper.

      - alert: KeyrollAuditLogFailing
        expr: increase(keyroll_owner_audit_failures_total[1h]) > 0
        labels: { severity: warning }
        annotations:
          summary: The audit log cannot be written. The owner's log has the missing lines.

      - alert: KeyrollCertificateExpiring
        expr: 0 < keyroll_owner_certificate_expiry_timestamp_seconds - time() < 14 * 86400
        labels: { severity: warning }
        annotations:
          summary: The API's certificate expires within 14 days. Renew it, then reload the owner.

      - alert: KeyrollCertificateExpired
        expr: keyroll_owner_certificate_expiry_timestamp_seconds <= time()
        labels: { severity: critical }
        annotations:
          summary: Clients refuse the API's expired certificate. Renew it, then reload the owner.
