// Pieces of PromQL that the dashboards and the alerts share. They rely on no target label but `job` and `instance`.

/** Adds the chunk server's name and node. */
export const byServer = (expr) => `(${expr}) * on (job, instance) group_left (server, node) ashlar_server_info`;

/** What the managers of a majority say. One outside it reports what it last knew. */
export const agreed = (selector) => `${selector} and on (job, instance) ashlar_manager_view_members > 0`;

export const BY_VOLUME = 'by (volume, pvc, pvc_namespace)';
export const OPERATIONS = 'ashlar_volume_operation_duration_seconds_count';
export const CERTIFICATE_LEFT = 'ashlar_tls_certificate_expiry_timestamp_seconds - time()';
export const FREE_SHARE = 'ashlar_server_free_bytes / ashlar_server_capacity_bytes';
