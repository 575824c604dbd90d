groups:
  - name: teegate
    rules:
      - alert: TeegateDown
        expr: up{job="teegate"} == 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} cannot be scraped." }
      - alert: TeegateNotReady
        expr: teegate_ready == 0
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} is not ready; /readyz says why." }
      - alert: TeegateSimulated
        expr: teegate_simulated == 1
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} runs on a simulated TEE." }
      - alert: TeegateDeviceFailing
        expr: teegate_attestation_device_up == 0
        for: 2m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} cannot make evidence; run teegate doctor there." }
      - alert: TeegateGpusFailing
        expr: teegate_gpus_up == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          { summary: "{{ $labels.instance }} refuses traffic, as its GPUs are not verified; its log says why." }
      - alert: TeegateRenewalOverdue
        # Renewal is due at two thirds of a certificate's lifetime, whatever its length.
        # If your CA names a later window (the log has renew_at), compare with a smaller share.
        expr: teegate_certificate_expiry_timestamp_seconds - time() < teegate_certificate_lifetime_seconds / 4
        for: 15m
        labels: { severity: warning }
        annotations: { summary: "The certificate of {{ $labels.instance }} should have been renewed." }
      - alert: TeegateAttestationStale
        expr: teegate_attestation_age_seconds > 2 * 3600
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} has made no document for two hours." }
      - alert: TeegateUpstreamFailing
        expr: |
          sum by (job, instance) (rate(teegate_requests_total{outcome=~"upstream_error|upstream_timeout|broken"}[5m]))
            / sum by (job, instance) (rate(teegate_requests_total[5m])) > 0.05
        for: 5m
        labels: { severity: critical }
        annotations: { summary: "Over 5% of requests to {{ $labels.instance }} fail upstream." }
      - alert: TeegateLimitsNotShared
        expr: teegate_redis_up == 0
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} cannot use Redis and limits on its own; its log says why." }
      - alert: TeegateUsageRecordsWaiting
        expr: teegate_usage_records_queued > 10000
        for: 5m
        labels: { severity: warning }
        annotations: { summary: "{{ $labels.instance }} cannot post its usage records; its log says why." }
      - alert: TeegateUsageRecordsRefused
        expr: teegate_usage_records_refused > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          { summary: "The receiver refuses some records of {{ $labels.instance }}, whose log has their ids." }
      - alert: TeegateStateDown
        expr: teegate_state_up == 0
        for: 1m
        labels: { severity: critical }
        annotations: { summary: "{{ $labels.instance }} would lose records and budgets in a crash; its log says why." }
