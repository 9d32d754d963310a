import type { Admin } from '../../admin/api.js';
import type { Attacher } from '../../attach/client.js';
import type { Log } from '../../base/log.js';
import type { Step } from '../operations.js';
import type { StateDir } from './state-dir.js';

export interface NodeParts {
  /** This node's name. */
  node: string;
  admin: Admin;
  attacher: Attacher;
  state: StateDir;
  log: Log;
}

/** What one call has while it holds a volume. */
export interface Context extends NodeParts {
  volume: string;
  step: Step;
}
