# promtool test rules deploy/prometheus/alerts.test.yml
# Each alert has an instance that must raise it, and a `fine` one that must not.
rule_files: [alerts.yml]
evaluation_interval: 5m

tests:
  - interval: 5m
    input_series:
      # The test's clock starts at 0.
      - { series: 'keyroll_owner_next_rotation_timestamp_seconds{instance="late"}', values: -90000x24 }
      - { series: 'keyroll_owner_next_rotation_timestamp_seconds{instance="fine"}', values: 1000x24 }
      - { series: 'keyroll_owner_key_timestamp_seconds{instance="fine"}', values: -9000000x24 }
      - { series: 'keyroll_owner_key_timestamp_seconds{instance="unscheduled"}', values: -9000000x24 }

      - { series: 'keyroll_owner_rotation_running{instance="stuck"}', values: 1x24 }
      - { series: 'keyroll_owner_rotation_done_blocks{instance="stuck"}', values: 7x24 }
      - { series: 'keyroll_owner_epoch{instance="stuck"}', values: 3x24 }
      - { series: 'keyroll_owner_rotation_running{instance="fine"}', values: 1x24 }
      - { series: 'keyroll_owner_rotation_done_blocks{instance="fine"}', values: 0+9x24 }
      - { series: 'keyroll_owner_epoch{instance="fine"}', values: 3x24 }
      - { series: 'keyroll_owner_rotation_failed{instance="failed"}', values: 1x24 }
      - { series: 'keyroll_owner_rotation_failed{instance="fine"}', values: 0x24 }

      - { series: 'keyroll_owner_block_authentication_failures{instance="bad"}', values: 1x24 }
      - { series: 'keyroll_owner_block_authentication_failures{instance="fine"}', values: 0x24 }
      - { series: 'keyroll_owner_damaged_objects{instance="bad"}', values: 1x24 }
      - { series: 'keyroll_owner_damaged_objects{instance="fine"}', values: 0x24 }

      - { series: 'keyroll_owner_lifetime_failures{instance="bad"}', values: 64x24 }
      - { series: 'keyroll_owner_lifetime_failure_ceiling{instance="bad"}', values: 128x24 }
      - { series: 'keyroll_owner_lifetime_failures{instance="fine"}', values: 127x24 }
      - { series: 'keyroll_owner_lifetime_failure_ceiling{instance="fine"}', values: 256x24 }
      - { series: 'keyroll_owner_host_went_back{instance="bad"}', values: 1x24 }
      - { series: 'keyroll_owner_host_went_back{instance="fine"}', values: 0x24 }

      - { series: 'keyroll_host_free_bytes{instance="bad"}', values: 5e9x24 }
      - { series: 'keyroll_host_sweep_needs_bytes{instance="bad"}', values: 4.5e9x24 }
      - { series: 'keyroll_host_free_bytes{instance="fine"}', values: 5e9x24 }
      - { series: 'keyroll_host_sweep_needs_bytes{instance="fine"}', values: 1e9x24 }
      - { series: 'keyroll_owner_free_bytes{instance="bad"}', values: 1e9x24 }
      - { series: 'keyroll_owner_free_bytes{instance="fine"}', values: 2e9x24 }

      - { series: 'keyroll_owner_clock_state{instance="ahead", state="unconfirmed"}', values: 1x24 }
      - { series: 'keyroll_owner_clock_state{instance="behind", state="behind"}', values: 1x24 }
      - { series: 'keyroll_owner_clock_state{instance="waits", state="waiting"}', values: 1x24 }
      - { series: 'keyroll_owner_clock_state{instance="fine", state="trusted"}', values: 1x24 }
      - { series: 'keyroll_owner_clock_state{instance="fine", state="waiting"}', values: 0x24 }
      - { series: 'keyroll_owner_clock_state{instance="fine", state="unconfirmed"}', values: 0x24 }

      - { series: 'keyroll_owner_host_up{instance="bad"}', values: 0x24 }
      - { series: 'keyroll_owner_host_up{instance="fine"}', values: 1x24 }
      - { series: 'up{job="keyroll-host", instance="bad"}', values: 0x24 }
      - { series: 'up{job="other", instance="fine"}', values: 0x24 }
      - { series: 'keyroll_owner_audit_failures_total{instance="bad"}', values: 0+1x24 }
      - { series: 'keyroll_owner_audit_failures_total{instance="fine"}', values: 2x24 }

      - { series: 'keyroll_owner_certificate_expiry_timestamp_seconds{instance="soon"}', values: 1200000x24 }
      - { series: 'keyroll_owner_certificate_expiry_timestamp_seconds{instance="bad"}', values: 3600x24 }
      - { series: 'keyroll_owner_certificate_expiry_timestamp_seconds{instance="fine"}', values: 1300000x24 }
    promql_expr_test:
      - eval_time: 2h
        expr: sum by (alertname, instance) (ALERTS{alertstate="firing"})
        exp_samples:
          - { labels: '{alertname="KeyrollRotationOverdue", instance="late"}', value: 1 }
          - { labels: '{alertname="KeyrollRotationOverdue", instance="unscheduled"}', value: 1 }
          - { labels: '{alertname="KeyrollRotationStuck", instance="stuck"}', value: 1 }
          - { labels: '{alertname="KeyrollRotationStuck", instance="failed"}', value: 1 }
          - { labels: '{alertname="KeyrollBlockAuthenticationFailed", instance="bad"}', value: 1 }
          - { labels: '{alertname="KeyrollObjectsDamaged", instance="bad"}', value: 1 }
          - { labels: '{alertname="KeyrollLifetimeFailuresHigh", instance="bad"}', value: 1 }
          - { labels: '{alertname="KeyrollHostWentBack", instance="bad"}', value: 1 }
          - { labels: '{alertname="KeyrollHostDiskLow", instance="bad"}', value: 1 }
          - { labels: '{alertname="KeyrollOwnerDiskLow", instance="bad"}', value: 1 }
          - { labels: '{alertname="KeyrollClockInDoubt", instance="ahead"}', value: 1 }
          - { labels: '{alertname="KeyrollClockInDoubt", instance="behind"}', value: 1 }
          - { labels: '{alertname="KeyrollClockWaiting", instance="waits"}', value: 1 }
          - { labels: '{alertname="KeyrollHostUnusable", instance="bad"}', value: 1 }
          - { labels: '{alertname="KeyrollDown", instance="bad"}', value: 1 }
          - { labels: '{alertname="KeyrollAuditLogFailing", instance="bad"}', value: 1 }
          - { labels: '{alertname="KeyrollCertificateExpiring", instance="soon"}', value: 1 }
          - { labels: '{alertname="KeyrollCertificateExpired", instance="bad"}', value: 1 }
