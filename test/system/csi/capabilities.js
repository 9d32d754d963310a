// Volume capabilities as Kubernetes sends them for a ReadWriteOnce claim.
const MODE = 'SINGLE_NODE_MULTI_WRITER';

export const fileSystem = (fsType = 'ext4', mountFlags = [], mode = MODE) => ({
  mount: { fsType, mountFlags },
  accessMode: { mode },
});

export const rawBlock = (mode = MODE) => ({ block: {}, accessMode: { mode } });
