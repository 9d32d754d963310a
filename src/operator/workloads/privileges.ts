import type { V1SecurityContext } from '@kubernetes/client-node';

const confined = {
  allowPrivilegeEscalation: false,
  readOnlyRootFilesystem: true,
  seccompProfile: { type: 'RuntimeDefault' },
  capabilities: { drop: ['ALL'] },
};

/** Meets the `restricted` Pod Security level. */
export const UNPRIVILEGED: V1SecurityContext = { ...confined, runAsNonRoot: true, runAsUser: 65532, runAsGroup: 65532 };

/** Root with no capabilities, because root owns the host directories that kubelet creates. */
export const HOST_FILES: V1SecurityContext = { ...confined, runAsUser: 0 };

const ALL_BUT_SYS_RESOURCE = `
  AUDIT_CONTROL AUDIT_READ AUDIT_WRITE BLOCK_SUSPEND BPF CHECKPOINT_RESTORE CHOWN DAC_OVERRIDE DAC_READ_SEARCH FOWNER
  FSETID IPC_LOCK IPC_OWNER KILL LEASE LINUX_IMMUTABLE MAC_ADMIN MAC_OVERRIDE MKNOD NET_ADMIN NET_BIND_SERVICE
  NET_BROADCAST NET_RAW PERFMON SETFCAP SETGID SETPCAP SETUID SYSLOG SYS_ADMIN SYS_BOOT SYS_CHROOT SYS_MODULE SYS_NICE
  SYS_PACCT SYS_PTRACE SYS_RAWIO SYS_TIME SYS_TTY_CONFIG WAKE_ALARM`;

/**
 * As `HOST_FILES`, plus CAP_SYS_RESOURCE for PR_SET_IO_FLUSHER. A container that names a capability which its node
 * lacks, as nodes inside a sandbox may, cannot start. `ALL` means all that the node has, so subtracting the rest from
 * it asks for this one only where it is to be had.
 */
export const DATA_PATH: V1SecurityContext = {
  ...HOST_FILES,
  capabilities: { add: ['ALL'], drop: ALL_BUT_SYS_RESOURCE.trim().split(/\s+/) },
};

/** For the two containers that create devices and mounts. */
export const PRIVILEGED: V1SecurityContext = { privileged: true, runAsUser: 0 };
