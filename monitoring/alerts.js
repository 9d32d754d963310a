// Each alert has a runbook in docs/alerts.md, and cases in test/system/monitoring.
import { agreed, BY_VOLUME, byServer, CERTIFICATE_LEFT, FREE_SHARE, OPERATIONS } from './promql.js';

const DAY = 86_400;
const VOLUME = '{{ $labels.volume }}{{ if $labels.pvc }} (PVC {{ $labels.pvc_namespace }}/{{ $labels.pvc }}){{ end }}';
const SERVER = '{{ $labels.server }} on {{ $labels.node }}';
const PROCESS = '{{ or $labels.pod $labels.instance }}';

const perVolume = (counter, window) => `sum ${BY_VOLUME} (increase(${counter}[${window}]))`;
const ABORTS = perVolume('ashlar_volume_aborts_total', '5m');

/** `increase` alone misses what a process counted before its first scrape, such as damage found as it starts. */
const rose = (counter) => `increase(${counter}[1h]) > 0 or (${counter} > 0 unless ${counter} offset 1h)`;

/** A share of the lifetime, since certificates that last two days are renewed with one day left. */
const expiresWithin = (share, days) =>
  `${CERTIFICATE_LEFT} < clamp_max(ashlar_tls_certificate_lifetime_seconds * ${share}, ${days} * ${DAY})`;

const GROUPS = {
  volumes: {
    AshlarVolumeUnavailable: {
      severity: 'critical',
      for: '1m',
      expr: `max ${BY_VOLUME} (ashlar_volume_health) == 2`,
      summary: 'A volume has too few replicas to take writes.',
      description: `Writes to ${VOLUME} wait until more of its replicas are back.`,
    },
    AshlarVolumeDegraded: {
      severity: 'warning',
      for: '15m',
      expr: `max ${BY_VOLUME} (ashlar_volume_health) == 1`,
      summary: 'A volume lacks a replica.',
      description: `${VOLUME} works, with fewer replicas than it should have.`,
    },
    AshlarSnapshotsDegraded: {
      severity: 'warning',
      for: '15m',
      expr: `max(sum by (job, instance) (${agreed('ashlar_snapshots{health!="healthy"}')})) > 0`,
      summary: 'Snapshots lack replicas.',
      description: 'Snapshots with fewer replicas than they should have: {{ $value }}.',
    },
    AshlarVolumeStalled: {
      severity: 'critical',
      for: '1m',
      expr: `ashlar_volume_pending_operations > 0 and sum without (operation) (increase(${OPERATIONS}[2m])) == 0`,
      summary: "A volume's I/O has stopped.",
      description: `Clients of ${VOLUME} are waiting at ${PROCESS}, and no operation has succeeded for minutes.`,
    },
    AshlarVolumeErrors: {
      severity: 'critical',
      expr: `sum by (volume, pvc, pvc_namespace, cause) (increase(ashlar_volume_errors_total{cause!="fenced"}[10m])) > 0`,
      summary: "A volume's clients get I/O errors.",
      description: `Operations on ${VOLUME} have failed with the cause {{ $labels.cause }}.`,
    },
    AshlarHighAbortRate: {
      severity: 'warning',
      for: '10m',
      expr: `(${ABORTS} > 10) / (${ABORTS} + ${perVolume(OPERATIONS, '5m')}) > 0.05`,
      summary: "More than 5% of a volume's attempts abort.",
      description: `{{ $value | humanizePercentage }} of the attempts on ${VOLUME} abort.`,
    },
  },
  servers: {
    AshlarServerDown: {
      severity: 'warning',
      for: '5m',
      expr: 'max by (server, node) (ashlar_server_up) == 0',
      summary: 'A chunk server is down.',
      description: `The managers do not hear from ${SERVER}.`,
    },
    AshlarDiskFilling: {
      severity: 'warning',
      for: '30m',
      expr: byServer(
        `${FREE_SHARE} < 0.2 or (${FREE_SHARE} < 0.4 and predict_linear(ashlar_server_free_bytes[6h], ${DAY}) < 0)`,
      ),
      summary: 'A chunk server has under 20% free, or is on course to fill within a day.',
      description: `${SERVER} has {{ $value | humanizePercentage }} of its capacity free.`,
    },
    AshlarDiskAlmostFull: {
      severity: 'critical',
      for: '2m',
      expr: byServer(`${FREE_SHARE} < 0.05`),
      summary: 'A chunk server has under 5% free.',
      description: `${SERVER} has {{ $value | humanizePercentage }} of its capacity free, and takes no new replicas.`,
    },
    AshlarChecksumErrors: {
      severity: 'warning',
      expr: byServer(rose('ashlar_checksum_errors_total')),
      summary: 'A disk has returned damaged blocks.',
      description: `${SERVER} has found damaged blocks in the last hour.`,
    },
    AshlarUnrepairedBlocks: {
      severity: 'critical',
      expr: byServer(rose('ashlar_unrepaired_blocks_total')),
      summary: 'Damaged blocks could not be repaired.',
      description: `A scrub of ${SERVER} found damaged blocks of which no replica that answered has a good copy.`,
    },
  },
  control: {
    AshlarManagerMajorityLost: {
      severity: 'critical',
      for: '1m',
      // With every manager down, the chunk servers are the witnesses.
      expr: 'max(ashlar_manager_view_members) == 0 or (max(ashlar_server_leased) == 0 and absent(ashlar_manager_view_members))',
      summary: 'The managers have no majority.',
      description: 'No volume can be created, attached or repaired, and I/O that meets a failure waits.',
    },
    AshlarManagerDown: {
      severity: 'warning',
      for: '10m',
      expr: 'max(ashlar_managers) - (max(ashlar_manager_view_members) > 0) > 0',
      summary: 'A manager is missing from the majority.',
      description: 'Managers outside the view: {{ $value }}.',
    },
    AshlarManagersNotScraped: {
      severity: 'warning',
      for: '10m',
      expr: 'absent(ashlar_manager_view_members)',
      summary: 'Prometheus has no metrics from any manager.',
      description: "No alert on the volumes' health can fire.",
    },
    AshlarCertificateExpiring: {
      severity: 'warning',
      for: '15m',
      expr: expiresWithin(0.25, 30),
      summary: 'A certificate has not been renewed.',
      description: `The certificate of ${PROCESS} expires in {{ $value | humanizeDuration }}.`,
    },
    AshlarCertificateAlmostExpired: {
      severity: 'critical',
      for: '1m',
      expr: expiresWithin(0.1, 3),
      summary: 'A certificate is about to expire.',
      description: `${PROCESS} loses its connections in {{ $value | humanizeDuration }}.`,
    },
    AshlarCsiStepStuck: {
      severity: 'warning',
      for: '10m',
      expr: 'ashlar_csi_oldest_step_age_seconds > 5',
      summary: 'A step of a CSI call does not end.',
      description: `A step in ${PROCESS} has run for {{ $value | humanizeDuration }}.`,
    },
    AshlarReconcileFailing: {
      severity: 'warning',
      for: '10m',
      expr: `sum without (result) (rate(ashlar_operator_reconciles_total{result="error"}[5m])) / sum without (result) (rate(ashlar_operator_reconciles_total[5m])) > 0.5`,
      summary: 'The operator cannot reconcile the StorageCluster.',
      description: `{{ $value | humanizePercentage }} of the passes of ${PROCESS} fail.`,
    },
  },
};

export const ruleGroups = () =>
  Object.entries(GROUPS).map(([group, alerts]) => ({
    name: `ashlar-${group}`,
    rules: Object.entries(alerts).map(([alert, { severity, expr, for: wait, ...annotations }]) => ({
      alert,
      expr,
      for: wait,
      labels: { severity },
      annotations: { ...annotations, runbook: `docs/alerts.md#${alert.toLowerCase()}` },
    })),
  }));
