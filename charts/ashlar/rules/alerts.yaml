# Generated from monitoring/alerts.js by `npm run monitoring`.
groups:
  - name: ashlar-volumes
    rules:
      - alert: AshlarVolumeUnavailable
        expr: max by (volume, pvc, pvc_namespace) (ashlar_volume_health) == 2
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: A volume has too few replicas to take writes.
          description:
            Writes to {{ $labels.volume }}{{ if $labels.pvc }} (PVC {{ $labels.pvc_namespace }}/{{ $labels.pvc }}){{ end
            }} wait until more of its replicas are back.
          runbook: docs/alerts.md#ashlarvolumeunavailable
      - alert: AshlarVolumeDegraded
        expr: max by (volume, pvc, pvc_namespace) (ashlar_volume_health) == 1
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: A volume lacks a replica.
          description:
            '{{ $labels.volume }}{{ if $labels.pvc }} (PVC {{ $labels.pvc_namespace }}/{{ $labels.pvc }}){{ end }}
            works, with fewer replicas than it should have.'
          runbook: docs/alerts.md#ashlarvolumedegraded
      - alert: AshlarSnapshotsDegraded
        expr:
          max(sum by (job, instance) (ashlar_snapshots{health!="healthy"} and on (job, instance)
          ashlar_manager_view_members > 0)) > 0
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: Snapshots lack replicas.
          description: 'Snapshots with fewer replicas than they should have: {{ $value }}.'
          runbook: docs/alerts.md#ashlarsnapshotsdegraded
      - alert: AshlarVolumeStalled
        expr:
          ashlar_volume_pending_operations > 0 and sum without (operation)
          (increase(ashlar_volume_operation_duration_seconds_count[2m])) == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: A volume's I/O has stopped.
          description:
            Clients of {{ $labels.volume }}{{ if $labels.pvc }} (PVC {{ $labels.pvc_namespace }}/{{ $labels.pvc }}){{
            end }} are waiting at {{ or $labels.pod $labels.instance }}, and no operation has succeeded for minutes.
          runbook: docs/alerts.md#ashlarvolumestalled
      - alert: AshlarVolumeErrors
        expr:
          sum by (volume, pvc, pvc_namespace, cause) (increase(ashlar_volume_errors_total{cause!="fenced"}[10m])) > 0
        labels:
          severity: critical
        annotations:
          summary: A volume's clients get I/O errors.
          description:
            Operations on {{ $labels.volume }}{{ if $labels.pvc }} (PVC {{ $labels.pvc_namespace }}/{{ $labels.pvc }}){{
            end }} have failed with the cause {{ $labels.cause }}.
          runbook: docs/alerts.md#ashlarvolumeerrors
      - alert: AshlarHighAbortRate
        expr:
          (sum by (volume, pvc, pvc_namespace) (increase(ashlar_volume_aborts_total[5m])) > 10) / (sum by (volume, pvc,
          pvc_namespace) (increase(ashlar_volume_aborts_total[5m])) + sum by (volume, pvc, pvc_namespace)
          (increase(ashlar_volume_operation_duration_seconds_count[5m]))) > 0.05
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: More than 5% of a volume's attempts abort.
          description:
            '{{ $value | humanizePercentage }} of the attempts on {{ $labels.volume }}{{ if $labels.pvc }} (PVC {{
            $labels.pvc_namespace }}/{{ $labels.pvc }}){{ end }} abort.'
          runbook: docs/alerts.md#ashlarhighabortrate
  - name: ashlar-servers
    rules:
      - alert: AshlarServerDown
        expr: max by (server, node) (ashlar_server_up) == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: A chunk server is down.
          description: The managers do not hear from {{ $labels.server }} on {{ $labels.node }}.
          runbook: docs/alerts.md#ashlarserverdown
      - alert: AshlarDiskFilling
        expr:
          (ashlar_server_free_bytes / ashlar_server_capacity_bytes < 0.2 or (ashlar_server_free_bytes /
          ashlar_server_capacity_bytes < 0.4 and predict_linear(ashlar_server_free_bytes[6h], 86400) < 0)) * on (job,
          instance) group_left (server, node) ashlar_server_info
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: A chunk server has under 20% free, or is on course to fill within a day.
          description:
            '{{ $labels.server }} on {{ $labels.node }} has {{ $value | humanizePercentage }} of its capacity free.'
          runbook: docs/alerts.md#ashlardiskfilling
      - alert: AshlarDiskAlmostFull
        expr:
          (ashlar_server_free_bytes / ashlar_server_capacity_bytes < 0.05) * on (job, instance) group_left (server,
          node) ashlar_server_info
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: A chunk server has under 5% free.
          description:
            '{{ $labels.server }} on {{ $labels.node }} has {{ $value | humanizePercentage }} of its capacity free, and
            takes no new replicas.'
          runbook: docs/alerts.md#ashlardiskalmostfull
      - alert: AshlarChecksumErrors
        expr:
          (increase(ashlar_checksum_errors_total[1h]) > 0 or (ashlar_checksum_errors_total > 0 unless
          ashlar_checksum_errors_total offset 1h)) * on (job, instance) group_left (server, node) ashlar_server_info
        labels:
          severity: warning
        annotations:
          summary: A disk has returned damaged blocks.
          description: '{{ $labels.server }} on {{ $labels.node }} has found damaged blocks in the last hour.'
          runbook: docs/alerts.md#ashlarchecksumerrors
      - alert: AshlarUnrepairedBlocks
        expr:
          (increase(ashlar_unrepaired_blocks_total[1h]) > 0 or (ashlar_unrepaired_blocks_total > 0 unless
          ashlar_unrepaired_blocks_total offset 1h)) * on (job, instance) group_left (server, node) ashlar_server_info
        labels:
          severity: critical
        annotations:
          summary: Damaged blocks could not be repaired.
          description:
            A scrub of {{ $labels.server }} on {{ $labels.node }} found damaged blocks of which no replica that answered
            has a good copy.
          runbook: docs/alerts.md#ashlarunrepairedblocks
  - name: ashlar-control
    rules:
      - alert: AshlarManagerMajorityLost
        expr:
          max(ashlar_manager_view_members) == 0 or (max(ashlar_server_leased) == 0 and
          absent(ashlar_manager_view_members))
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: The managers have no majority.
          description: No volume can be created, attached or repaired, and I/O that meets a failure waits.
          runbook: docs/alerts.md#ashlarmanagermajoritylost
      - alert: AshlarManagerDown
        expr: max(ashlar_managers) - (max(ashlar_manager_view_members) > 0) > 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: A manager is missing from the majority.
          description: 'Managers outside the view: {{ $value }}.'
          runbook: docs/alerts.md#ashlarmanagerdown
      - alert: AshlarManagersNotScraped
        expr: absent(ashlar_manager_view_members)
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: Prometheus has no metrics from any manager.
          description: No alert on the volumes' health can fire.
          runbook: docs/alerts.md#ashlarmanagersnotscraped
      - alert: AshlarCertificateExpiring
        expr:
          ashlar_tls_certificate_expiry_timestamp_seconds - time() < clamp_max(ashlar_tls_certificate_lifetime_seconds *
          0.25, 30 * 86400)
        for: 15m
        labels:
          severity: warning
        annotations:
          summary: A certificate has not been renewed.
          description:
            The certificate of {{ or $labels.pod $labels.instance }} expires in {{ $value | humanizeDuration }}.
          runbook: docs/alerts.md#ashlarcertificateexpiring
      - alert: AshlarCertificateAlmostExpired
        expr:
          ashlar_tls_certificate_expiry_timestamp_seconds - time() < clamp_max(ashlar_tls_certificate_lifetime_seconds *
          0.1, 3 * 86400)
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: A certificate is about to expire.
          description: '{{ or $labels.pod $labels.instance }} loses its connections in {{ $value | humanizeDuration }}.'
          runbook: docs/alerts.md#ashlarcertificatealmostexpired
      - alert: AshlarCsiStepStuck
        expr: ashlar_csi_oldest_step_age_seconds > 5
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: A step of a CSI call does not end.
          description: A step in {{ or $labels.pod $labels.instance }} has run for {{ $value | humanizeDuration }}.
          runbook: docs/alerts.md#ashlarcsistepstuck
      - alert: AshlarReconcileFailing
        expr:
          sum without (result) (rate(ashlar_operator_reconciles_total{result="error"}[5m])) / sum without (result)
          (rate(ashlar_operator_reconciles_total[5m])) > 0.5
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: The operator cannot reconcile the StorageCluster.
          description: '{{ $value | humanizePercentage }} of the passes of {{ or $labels.pod $labels.instance }} fail.'
          runbook: docs/alerts.md#ashlarreconcilefailing
