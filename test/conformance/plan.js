// What the suite is told about the driver, and which of its tests run under which description.
import { NODE_KEY } from '../../dist/csi/topology.js';

export const XFS_CLASS = 'ashlar-xfs';
export const IMMEDIATE_CLASS = 'ashlar-immediate';
export const ATTRIBUTES_CLASS = 'two-replicas';

const CAPABILITIES = [
  ...['persistence', 'block', 'fsGroup', 'exec', 'multipods', 'multiplePVsSameID', 'capacity', 'topology'],
  ...['snapshotDataSource', 'pvcDataSource', 'RWX', 'capReadOnlyMany', 'readWriteOncePod'],
  ...['controllerExpansion', 'nodeExpansion', 'onlineExpansion', 'offlineExpansion'],
];

const setOf = (names, value) => Object.fromEntries(names.map((name) => [name, value]));

const definition = (storageClass, info) => ({
  StorageClass: { FromExistingClassName: storageClass },
  SnapshotClass: { FromExistingClassName: 'ashlar' },
  VolumeAttributesClass: { FromExistingClassName: ATTRIBUTES_CLASS },
  DriverInfo: {
    Name: 'csi.ashlar.storage',
    Capabilities: setOf(CAPABILITIES, true),
    SupportedFsType: setOf(['', 'ext4', 'xfs'], {}),
    SupportedMountOption: setOf(['noatime', 'nosuid'], {}),
    SupportedSizeRange: { Min: '1Gi', Max: '16Ti' },
    MaxFileSize: 100 * 2 ** 20,
    StressTestOptions: { NumPods: 3, NumRestarts: 2 },
    VolumeSnapshotStressTestOptions: { NumPods: 2, NumSnapshots: 3 },
    VolumeModifyStressTestOptions: { NumPods: 3 },
    ...info,
  },
});

/** A test runs under the first whose pattern its name matches. */
export const VARIANTS = [
  {
    // Growing a mounted ext4 takes CAP_SYS_RESOURCE, which a sandbox may lack. The VM's tests do that.
    name: 'xfs',
    pattern: /\(default fs\).* (should resize volume when|should support expansion of)/,
    definition: definition(XFS_CLASS),
  },
  {
    // Given the key, the suite takes each node for an island, and skips the tests that move a volume between nodes.
    name: 'topology',
    pattern: /\] (topology|capacity) /,
    definition: definition('ashlar', { TopologyKeys: [NODE_KEY] }),
  },
  {
    // These never start their pods, so a claim that waits for one would not be provisioned at all.
    name: 'immediate',
    pattern: /\] volume-modify-stress /,
    definition: definition(IMMEDIATE_CLASS),
  },
  { name: 'default', pattern: /./, definition: definition('ashlar') },
];

/** Tests that are not run, with the reason. The suite has no capability by which to leave these out. */
export const EXCLUDED = [
  [/\[Disruptive\]/, 'needs SSH or crictl on the nodes'],
  [/with any volume data source/, "needs the images of Kubernetes' sample volume populator"],
  [
    /\((filesystem volmode|ext4|xfs)\).* the single volume from pods on different node/,
    'ReadWriteMany with a file system, which the driver refuses',
  ],
  [/\(immediate binding\)\] topology /, 'expects a volume to be tied to some nodes, and none is'],
];
