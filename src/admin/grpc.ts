import { join } from 'node:path';
import { loadPackageDefinition, status, type StatusObject } from '@grpc/grpc-js';
import { loadSync } from '@grpc/proto-loader';
import { AshlarError, type ErrorCode, messageOf } from '../base/errors.js';

/** Loads a file of proto/, as the `ProtoGrpcType` generated for it. The options match scripts/proto-types.js. */
export function loadProto<T>(file: string): T {
  const includeDirs = [join(import.meta.dirname, '../../proto')];
  const options = { longs: Number, enums: String, defaults: true, oneofs: true, includeDirs };
  return loadPackageDefinition(loadSync(file, options)) as T;
}

export type Failure = Pick<StatusObject, 'code' | 'details'>;

const STATUS_OF: Record<ErrorCode, status> = {
  invalid: status.INVALID_ARGUMENT,
  'not-found': status.NOT_FOUND,
  exists: status.ALREADY_EXISTS,
  'in-use': status.FAILED_PRECONDITION,
  'no-space': status.RESOURCE_EXHAUSTED,
  'out-of-range': status.OUT_OF_RANGE,
  unavailable: status.UNAVAILABLE,
  'data-loss': status.DATA_LOSS,
  denied: status.PERMISSION_DENIED,
};

const CODE_OF = new Map<status, ErrorCode>([
  ...Object.entries(STATUS_OF).map(([code, number]) => [number, code as ErrorCode] as const),
  // The transport raises these when a call is cut off, which leaves its outcome open.
  [status.DEADLINE_EXCEEDED, 'unavailable'],
  [status.CANCELLED, 'unavailable'],
  [status.INTERNAL, 'unavailable'],
]);

/** Details travel in a header, and a peer drops a stream whose headers are too large. */
const MAX_DETAILS = 2000;

/** What a handler fails with. An unexpected error is UNKNOWN. */
export const toStatus = (error: unknown): Failure => ({
  code: error instanceof AshlarError ? STATUS_OF[error.code] : status.UNKNOWN,
  // The round trip mends a character that the cut has halved, which could not be encoded.
  details: Buffer.from(messageOf(error).slice(0, MAX_DETAILS)).toString(),
});

/** The inverse of `toStatus`. */
export function fromStatus({ code, details }: Failure): Error {
  const known = CODE_OF.get(code);
  return known ? new AshlarError(known, details) : new Error(`${status[code]}: ${details}`);
}
