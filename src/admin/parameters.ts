/** A StorageClass's parameters, which `parseSettings` reads. The command's flags and the reference are made from this. */
export const PARAMETERS: Record<string, { value: string; fallback: string; meaning: string }> = {
  protocol: {
    value: 'name',
    fallback: '`mirror`',
    meaning: '`mirror` for the fastest writes, `quorum` for no pause when a replica fails',
  },
  replicas: {
    value: 'count',
    fallback: '3',
    meaning: 'copies of each chunk, from 1 to 7, each in its own failure domain',
  },
  minReplicas: {
    value: 'count',
    fallback: '2, or 1 below 3 replicas',
    meaning: '`mirror`: writes wait while fewer copies are current',
  },
  readQuorum: {
    value: 'count',
    fallback: 'a majority',
    meaning: '`quorum`: with the write quorum, it must add up to more than the replicas',
  },
  writeQuorum: { value: 'count', fallback: 'a majority', meaning: '`quorum`: the replicas that must hold a write' },
  dissemination: {
    value: 'way',
    fallback: '`auto`',
    meaning: '`fanout` sends a write to each replica, `ring` to one that passes it on, and `auto` chooses',
  },
  failureDomain: {
    value: 'label',
    fallback: 'the node',
    meaning: "a node label whose values a chunk's replicas must not share",
  },
  ioDeadline: {
    value: 'duration',
    fallback: 'none',
    meaning: 'I/O that has waited this long fails, which makes a file system read-only',
  },
};
