/** The flags of `ashlar operator`. */
export interface OperatorOptions {
  /** Where the operator, its Lease, the StorageCluster and all of Ashlar's pods live. */
  namespace: string;
  /** The image of Ashlar's own containers. */
  image: string;
  csiProvisionerImage: string;
  csiAttacherImage: string;
  /** Without one of these two, its sidecar does not run. */
  csiSnapshotterImage?: string;
  csiResizerImage?: string;
  /** `Always`, `IfNotPresent` or `Never`. */
  imagePullPolicy?: string;
  /** Names of Secrets in the namespace. */
  imagePullSecrets?: string[];
  /** A StorageCluster's spec as JSON. If there is no StorageCluster at the start, the operator creates one from it. */
  initialSpec?: string;
  /** Where it keeps an administrator's certificate, for the CLI in its pod. */
  adminTlsDir?: string;
  metricsListen?: string;
}
