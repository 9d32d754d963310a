import type { Admin, ClusterStatus, ScrubProgress } from '../admin/api.js';
import { AshlarError } from '../base/errors.js';
import { randomId } from '../base/random.js';
import { catchUp, find, type Desk } from './admin/desk.js';
import { publishVolume, unpublishVolume } from './admin/publications.js';
import { repairs } from './admin/repairs.js';
import { capacity, drainServer, removeServer, setNode } from './admin/servers.js';
import { createSnapshot, deleteSnapshot, getSnapshot, listSnapshots } from './admin/snapshots.js';
import { Volumes } from './admin/volumes.js';
import { clusterStatus } from './reports.js';

/** One manager's side of the admin API. */
export class ManagerAdmin implements Admin {
  private readonly volumes: Volumes;

  constructor(private readonly desk: Desk) {
    this.volumes = new Volumes(desk);
  }

  /** It does not pass through the log, so it answers without a majority too. */
  readonly status: Admin['status'] = () => Promise.resolve(this.currentStatus());
  readonly repairs: Admin['repairs'] = () => repairs(this.desk);
  readonly capacity: Admin['capacity'] = (settings) => capacity(this.desk, settings);

  readonly createVolume: Admin['createVolume'] = (spec, options) => this.volumes.create(spec, options);
  readonly getVolume: Admin['getVolume'] = (name) => this.volumes.get(name);
  readonly listVolumes: Admin['listVolumes'] = () => this.volumes.list();
  readonly resizeVolume: Admin['resizeVolume'] = (name, sizeBytes) => this.volumes.resize(name, sizeBytes);
  readonly setRedundancy: Admin['setRedundancy'] = (name, redundancy) => this.volumes.setRedundancy(name, redundancy);
  readonly deleteVolume: Admin['deleteVolume'] = (name) => this.volumes.delete(name);

  readonly publishVolume: Admin['publishVolume'] = (name, node, readOnly = false) =>
    publishVolume(this.desk, name, node, readOnly);
  readonly unpublishVolume: Admin['unpublishVolume'] = (name, node) => unpublishVolume(this.desk, name, node);

  readonly createSnapshot: Admin['createSnapshot'] = (volume, name) => createSnapshot(this.desk, volume, name);
  readonly getSnapshot: Admin['getSnapshot'] = (name) => getSnapshot(this.desk, name);
  readonly listSnapshots: Admin['listSnapshots'] = () => listSnapshots(this.desk);
  readonly deleteSnapshot: Admin['deleteSnapshot'] = (name) => deleteSnapshot(this.desk, name);

  readonly setNode: Admin['setNode'] = (name, labels) => setNode(this.desk, name, labels);
  readonly drainServer: Admin['drainServer'] = (server, draining) => drainServer(this.desk, server, draining);
  readonly removeServer: Admin['removeServer'] = (server) => removeServer(this.desk, server);

  currentStatus(): ClusterStatus {
    return clusterStatus(this.desk.context, this.desk.servers, this.desk.gateways);
  }

  async markInitialised(name: string): Promise<void> {
    await this.desk.context.propose({ type: 'initialise', volume: (await find(this.desk, name)).id });
  }

  async startScrub(name: string): Promise<string> {
    const token = `${randomId(this.desk.context.random)}-${name ? (await find(this.desk, name)).id : 0}`;
    await this.scrubProgress(token);
    return token;
  }

  async scrubProgress(token: string): Promise<ScrubProgress> {
    await catchUp(this.desk);
    const id = Number(/^[0-9a-f]{16}-(\d+)$/.exec(token)?.[1]);
    const volume = this.desk.context.state.volumes.get(id);
    if (id !== 0 && !volume)
      throw new AshlarError('not-found', 'there is no such scrub, or its volume has been deleted');
    return this.desk.surveys.scrub(token, volume);
  }
}
