import { AshlarError } from '../base/errors.js';
import type { ChunkStore } from '../store/api.js';

/** Whose data directory a store is. The cluster is empty until the server has first reached its managers. */
export interface Owner {
  name: string;
  cluster: string;
}

export const ownerOf = (store: ChunkStore): Owner | undefined =>
  store.owner ? (JSON.parse(store.owner) as Owner) : undefined;

export const setOwner = (store: ChunkStore, owner: Owner): Promise<void> => store.setOwner(JSON.stringify(owner));

/** Takes a new store for the server `name`, and refuses one that is another's. */
export async function claimStore(store: ChunkStore, name: string, path: string): Promise<void> {
  const owner = ownerOf(store);
  if (!owner) return setOwner(store, { name, cluster: '' });
  if (owner.name === name) return;
  throw new AshlarError(
    'in-use',
    `the data directory ${path} belongs to the chunk server ${owner.name}, not ${name}; ` +
      'give this server its own directory, or an empty one to start it as a new server',
  );
}
