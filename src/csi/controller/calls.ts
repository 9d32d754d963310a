import { status } from '@grpc/grpc-js';
import { AshlarError, messageOf } from '../../base/errors.js';
import { quote } from '../../base/units.js';
import type { ControllerHandlers } from '../../generated/csi/v1/Controller.js';
import { PendingError } from '../operations.js';
import { invalid, isVolumeName } from '../request.js';
import type { Service } from '../server.js';

/** A part of the controller's service. */
export type Calls<Names extends keyof Service<ControllerHandlers>> = Pick<Service<ControllerHandlers>, Names>;

/**
 * A sidecar forgets what it failed to create with a final code. So only a manager's refusal is passed on as one, and
 * any failure that leaves the outcome open becomes this.
 */
export const outcomeOpen = (subject: string, cause: unknown): AshlarError =>
  new AshlarError('unavailable', `${subject} may or may not exist yet: ${messageOf(cause)}`, { cause });

export const refusedOrOpen = <T>(subject: string, making: Promise<T>): Promise<T> =>
  making.catch((error) => {
    throw error instanceof AshlarError || error instanceof PendingError ? error : outcomeOpen(subject, error);
  });

const TOKEN_PREFIX = 'after:';

/**
 * One page of a list, in the order of names. A token holds the last name of the page before, so it stays good whatever
 * is created or deleted, and at another controller.
 */
export async function pageOf<Row extends { name: string }, Entry>(
  { maxEntries, startingToken }: { maxEntries: number; startingToken: string },
  list: () => Promise<Row[]>,
  entryOf: (row: Row) => Entry,
): Promise<{ entries: Entry[]; nextToken: string }> {
  if (maxEntries < 0) throw invalid('max_entries must not be negative');
  const after = startingToken.slice(TOKEN_PREFIX.length);
  if (startingToken && !(startingToken.startsWith(TOKEN_PREFIX) && isVolumeName(after))) {
    throw new PendingError(
      status.ABORTED,
      `${quote(startingToken)} is not a token of this driver: list from the start`,
    );
  }
  const rest = (await list()).filter(({ name }) => name > after).sort((a, b) => (a.name < b.name ? -1 : 1));
  const page = rest.slice(0, maxEntries || undefined);
  return { entries: page.map(entryOf), nextToken: page.length < rest.length ? TOKEN_PREFIX + page.at(-1)!.name : '' };
}
