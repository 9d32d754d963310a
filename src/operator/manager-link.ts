import type { V1Node } from '@kubernetes/client-node';
import type { Admin, ClusterStatus, VolumeInfo } from '../admin/api.js';
import { messageOf } from '../base/errors.js';
import { labelsOf, nameOf } from './nodes.js';

/** What the managers last said, or why they said nothing. */
export type Report = { status: ClusterStatus; volumes: VolumeInfo[] } | { silence: string };

/** The status, if a majority stands behind it. */
export const statusIn = (report: Report): ClusterStatus | undefined =>
  'status' in report && report.status.majority ? report.status : undefined;

/** Changes with anything in the status but the bytes used. */
export const outline = (status: ClusterStatus): string =>
  JSON.stringify(status, (key, value: unknown) => (key === 'usedBytes' ? undefined : value));

/** How long one manager has before the others are asked too. */
const HEAD_START_MS = 200;
/** How often all are asked at once. That keeps them connected, since a dead node may take a DNS server with it. */
const ALL_MS = 60_000;

/** The managers, each through a client of its own, so that one on a dead node delays no answer. */
export class ManagerLink {
  private best = 0;
  private allAskedAt = -Infinity;
  private clusterId = '';
  private readonly told = new Map<string, string>();
  private listed?: { outline: string; volumes: VolumeInfo[] };

  constructor(private readonly clients: (Admin & { close(): void })[]) {}

  /** The manager that last answered for a majority. */
  get admin(): Admin {
    return this.clients[this.best]!;
  }

  close(): void {
    for (const client of this.clients) client.close();
  }

  /** The first answer that has a majority, or else any. */
  async status(): Promise<ClusterStatus> {
    let minority: ClusterStatus | undefined;
    let answered = false;
    const first = this.best;
    const all = performance.now() - this.allAskedAt >= ALL_MS;
    if (all) this.allAskedAt = performance.now();
    const ask = async (client: Admin, id: number): Promise<{ id: number; status: ClusterStatus }> => {
      if (id !== first && !all) await new Promise((resolve) => setTimeout(resolve, HEAD_START_MS));
      if (answered) throw new Error('another has answered');
      const status = await client.status();
      if (status.majority) return { id, status };
      minority = status;
      throw new Error('no majority');
    };
    try {
      const { id, status } = await Promise.any(this.clients.map(ask));
      [answered, this.best] = [true, id];
      return status;
    } catch (error) {
      if (minority) return minority;
      throw (error as AggregateError).errors[first];
    }
  }

  /**
   * Tells the managers about nodes and labels, each change once, and fetches their report. A node that has gone is not
   * reported: only the managers' own records may lead to moving or deleting data.
   */
  async exchange(nodes: V1Node[]): Promise<Report> {
    try {
      const status = await this.status();
      if (!status.majority) return { status, volumes: [] };
      if (status.clusterId !== this.clusterId) this.told.clear();
      this.clusterId = status.clusterId;
      for (const node of nodes) {
        const labels = JSON.stringify(labelsOf(node));
        if (this.told.get(nameOf(node)) === labels) continue;
        await this.admin.setNode(nameOf(node), labelsOf(node));
        this.told.set(nameOf(node), labels);
      }
      // A list costs a write on every manager and a question to every server, so a healthy cluster at rest is spared it.
      if (status.volumes.degraded > 0 || this.listed?.outline !== outline(status)) {
        this.listed = { outline: outline(status), volumes: await this.admin.listVolumes() };
      }
      return { status, volumes: this.listed.volumes };
    } catch (error) {
      return { silence: messageOf(error) };
    }
  }
}
