import type { V1ObjectMeta, V1ObjectReference } from '@kubernetes/client-node';
import { messageOf } from '../../base/errors.js';
import type { Log } from '../../base/log.js';
import type { KubeApi } from './api.js';

export interface Notice {
  about: V1ObjectReference;
  type: 'Normal' | 'Warning';
  reason: string;
  message: string;
}

type Named = { metadata?: Pick<V1ObjectMeta, 'name' | 'namespace' | 'uid'> };

export const referTo = (kind: string, { metadata }: Named, apiVersion = 'v1'): V1ObjectReference => ({
  apiVersion,
  kind,
  name: metadata?.name,
  namespace: metadata?.namespace,
  uid: metadata?.uid,
});

/** Kubernetes events. Nothing waits for one, and one that cannot be written is still in the log. */
export class Events {
  private readonly standing = new Map<string, Set<string>>();

  constructor(
    private readonly api: Pick<KubeApi, 'create'>,
    private readonly log: Log,
    private readonly onWrite: (kind: string) => void,
  ) {}

  emit({ about, type, reason, message }: Notice): void {
    this.log[type === 'Warning' ? 'warn' : 'info']({ kind: about.kind, name: about.name, reason }, message);
    const now = new Date().toISOString();
    const event = {
      metadata: { generateName: 'ashlar-' },
      involvedObject: about,
      source: { component: 'ashlar-operator' },
      ...{ type, reason, message, count: 1, firstTimestamp: now, lastTimestamp: now },
    };
    this.onWrite('Event');
    this.api
      .create(`/api/v1/namespaces/${about.namespace ?? 'default'}/events`, event)
      .catch((error) => this.log.warn({ error: messageOf(error) }, 'could not record an event'));
  }

  /** For what stays true a while: of the notices on a topic, emits those that were not given the last time. */
  stand(topic: string, notices: Notice[]): void {
    const before = this.standing.get(topic);
    for (const notice of notices) if (!before?.has(JSON.stringify(notice))) this.emit(notice);
    if (notices.length === 0) this.standing.delete(topic);
    else this.standing.set(topic, new Set(notices.map((notice) => JSON.stringify(notice))));
  }
}
