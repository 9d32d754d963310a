import type { Admin } from '../../admin/api.js';
import type { ControllerHandlers } from '../../generated/csi/v1/Controller.js';
import type { Operations } from '../operations.js';
import type { Service } from '../server.js';
import { changeCalls } from './changes.js';
import { publicationCalls } from './publications.js';
import { reportCalls } from './reports.js';
import { snapshotCalls } from './snapshots.js';
import { volumeCalls } from './volumes.js';

const CAPABILITIES = [
  'CREATE_DELETE_VOLUME',
  'CLONE_VOLUME',
  'PUBLISH_UNPUBLISH_VOLUME',
  'PUBLISH_READONLY',
  'SINGLE_NODE_MULTI_WRITER',
  'EXPAND_VOLUME',
  'MODIFY_VOLUME',
  'CREATE_DELETE_SNAPSHOT',
  'LIST_SNAPSHOTS',
  'GET_SNAPSHOT',
  'LIST_VOLUMES',
  'LIST_VOLUMES_PUBLISHED_NODES',
  'GET_VOLUME',
  'GET_CAPACITY',
  'VOLUME_CONDITION',
  'GET_VOLUME_HEALTH',
  'LIST_VOLUME_HEALTH',
] as const;

export const controllerService = (admin: Admin, operations: Operations): Service<ControllerHandlers> => ({
  ControllerGetCapabilities: () => ({ capabilities: CAPABILITIES.map((type) => ({ rpc: { type } })) }),
  ...volumeCalls(admin, operations),
  ...publicationCalls(admin, operations),
  ...changeCalls(admin, operations),
  ...snapshotCalls(admin, operations),
  ...reportCalls(admin),
});
