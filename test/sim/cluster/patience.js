// Calls that a healing cluster may refuse at first.
import { Stuck } from './cluster.js';

/** Repeats `attempt` until it gives something. A late message or a slow call may still upset the first few. */
export async function persist(cluster, what, attempt) {
  for (let tries = 0; tries < 40; tries++) {
    const result = await attempt();
    if (result) return result;
    await cluster.world.run(50 * (tries + 1));
  }
  throw new Stuck(`could not ${what}`);
}

export function administer(cluster, what, call) {
  const refused = (error) => (error.name === 'AshlarError' ? undefined : Promise.reject(error));
  return persist(
    cluster,
    what,
    () => cluster.manager && cluster.world.settle(call(cluster.manager.admin).catch(refused)),
  );
}
