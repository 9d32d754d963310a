import type { V1Node } from '@kubernetes/client-node';
import type { Admin, ClusterStatus } from '../admin/api.js';
import { messageOf } from '../base/errors.js';
import { labelsOf, nameOf } from './nodes.js';

/** What the managers last said, or why they said nothing. */
export type Report = { status: ClusterStatus } | { silence: string };

/** Tells the managers about nodes and labels, each change once, and fetches their status. */
export class ManagerLink {
  private clusterId = '';
  private readonly told = new Map<string, string>();

  constructor(private readonly admin: Pick<Admin, 'status' | 'setNode'>) {}

  /** A node that has gone is not reported: only the managers' own records may lead to moving or deleting data. */
  async exchange(nodes: V1Node[]): Promise<Report> {
    try {
      const status = await this.admin.status();
      if (!status.majority) return { status };
      if (status.clusterId !== this.clusterId) this.told.clear();
      this.clusterId = status.clusterId;
      for (const node of nodes) {
        const labels = JSON.stringify(labelsOf(node));
        if (this.told.get(nameOf(node)) === labels) continue;
        await this.admin.setNode(nameOf(node), labelsOf(node));
        this.told.set(nameOf(node), labels);
      }
      return { status };
    } catch (error) {
      return { silence: messageOf(error) };
    }
  }
}
