import { borrow, LEAST_BORROWED } from '../base/buffers.js';
import { BLOCK, MiB } from '../base/geometry.js';
import type { Rivals } from '../base/rivals.js';
import { type Budget, OVERHEAD, type Pool } from './budget.js';
import type { BlockDevice } from './device.js';
import type { Agreement } from './handshake.js';
import { Parts } from './parts.js';
import { dataChunk, errorChunk, extentsChunk, simpleReply } from './replies.js';
import { failureOf, refusalOf, Request } from './request.js';
import type { Stream } from './stream.js';
import { Command, Flag, MAX_PAYLOAD, REQUEST_BYTES, REQUEST_MAGIC } from './wire.js';

/**
 * What a connection may have under way while its volume is contested. Every queue from here to the disks is first come,
 * first served, so whatever more it had would add less to its own rate than to the time of the others' requests.
 */
export const CONTESTED = { pieces: 32, writeBytes: 4 * MiB, readBytes: 8 * MiB };

/**
 * Serves one connection's requests. They start in the order they arrive, each piece when the budget has room for it,
 * and finish in any order. Every piece is charged from before its memory exists until its reply has left.
 */
export class Transmission {
  private readonly device: BlockDevice;
  private readonly structured: boolean;
  private readonly blockStatus: boolean;
  private readonly parts: Parts;
  /** The request whose pieces are being started. */
  private current: Request | undefined;
  /** The piece of `current` that is arriving. */
  private payload: Buffer | undefined;
  /** Calls that the device has not finished. */
  private running = 0;
  private state: 'open' | 'draining' | 'closed' = 'open';
  private offence: string | undefined;
  private pumping = false;
  /** A piece is running that must be answered before anything else starts. */
  private exclusive = false;

  /** `onClosed` is called once the device has finished every request, with the client's offence if it made one. */
  constructor(
    private readonly stream: Stream,
    private readonly budget: Budget,
    partsPool: Pool,
    private readonly rivals: Rivals<string>,
    private readonly volume: string,
    agreed: Agreement,
    private readonly onClosed: (offence: string | undefined) => void,
  ) {
    ({ device: this.device, structured: this.structured, blockStatus: this.blockStatus } = agreed);
    stream.onInput = budget.onTurn = () => this.pump();
    this.parts = new Parts(partsPool, this.device, budget.onTurn);
    stream.outbox.onSent = (cost) => {
      budget.release(cost);
      this.pump();
    };
  }

  pump(): void {
    if (this.pumping) return;
    this.pumping = true;
    if (this.stream.closed) this.drain();
    while (this.state === 'open' && !this.exclusive && (this.current ? this.advance(this.current) : this.begin()));
    this.pumping = false;
    if (this.state === 'draining' && this.running === 0) {
      this.state = 'closed';
      this.stream.outbox.finish();
      this.onClosed(this.offence);
    }
  }

  /** Starts nothing more. What is running is still answered, if the client listens. */
  private drain(offence?: string): false {
    if (this.state === 'open') this.state = 'draining';
    this.offence ??= offence;
    if (this.payload) this.budget.release(this.payload.length + OVERHEAD);
    this.payload = undefined;
    this.budget.withdraw();
    this.parts.withdraw();
    return false;
  }

  private awaitInput(): false {
    return this.stream.ended && this.drain();
  }

  // `begin`, `advance` and their helpers say whether they made progress.

  private begin(): boolean {
    const { stream } = this;
    if (stream.available < REQUEST_BYTES) return this.awaitInput();
    const at = stream.consume(REQUEST_BYTES);
    if (stream.buffer.readUInt32BE(at) !== REQUEST_MAGIC) return this.drain('a request has the wrong magic number');
    const request = new Request(stream.buffer, at);
    if (request.command === Command.disconnect) return this.drain();
    request.failure = refusalOf(request, this.device, this.blockStatus);
    this.current = request;
    this.rivals.requested(this.volume);
    return true;
  }

  private advance(request: Request): boolean {
    if (this.payload) return this.receive(request, this.payload);
    // First, so that nothing else holds up the head of their line.
    if (!this.parts.admits(request)) return false;
    if (this.budget.room < OVERHEAD || this.mustYield(request)) return false;
    if (request.failure) return this.abandon(request);
    if (request.command === Command.read) return this.read(request);
    if (request.command === Command.write || request.flags & Flag.noHole) return this.write(request);

    const { device } = this;
    const { offset, length } = request;
    this.budget.take(OVERHEAD);
    this.startPiece(request, length);
    if (request.command === Command.blockStatus) {
      device.extents(offset, length, (error, extents) => {
        this.endPiece(request, error);
        if (extents && !error) this.stream.outbox.send(extentsChunk(request, extents), OVERHEAD);
        else this.conclude(request);
        this.pump();
      });
    } else if (request.command === Command.flush) {
      // Every write that has been answered is durable already.
      this.changed(request, 0, undefined);
    } else {
      device.zero(offset, length, (error) => this.changed(request, 0, error));
    }
    return true;
  }

  private mustYield({ command }: Request): boolean {
    const bytes = command === Command.read ? CONTESTED.readBytes : CONTESTED.writeBytes;
    return (this.running >= CONTESTED.pieces || this.budget.held >= bytes) && this.isContested();
  }

  /** Whether another volume is in use here, or waits where this one is stored. */
  private isContested(): boolean {
    return this.rivals.isContested(this.volume) || this.device.contested;
  }

  /** Passes over the rest of a request that has failed. */
  private abandon(request: Request): boolean {
    const oversized = request.command === Command.write && request.length > MAX_PAYLOAD;
    if (request.command === Command.write && !oversized) {
      const bytes = Math.min(this.stream.available, request.length - request.started);
      this.stream.consume(bytes);
      request.started += bytes;
      if (request.started < request.length) return this.awaitInput();
    }
    this.budget.take(OVERHEAD);
    this.parts.ended(this.startPiece(request, request.length - request.started));
    this.changed(request, 0, undefined);
    return oversized ? this.drain(request.failure?.message) : true;
  }

  /** The length of the next piece, or 0 if it has to wait. Pieces meet only at the edges of blocks. */
  private pieceLength({ next, wanted }: Request): number {
    const allowed = this.budget.allowance(wanted);
    return allowed === wanted || allowed === 0 ? allowed : allowed - (next % BLOCK);
  }

  /** Returns its charge among the parts. */
  private startPiece(request: Request, length: number): number {
    request.started += length;
    request.running++;
    this.running++;
    if (request.started === request.length) this.current = undefined;
    return this.parts.started();
  }

  private endPiece(request: Request, error: Error | undefined): void {
    request.running--;
    this.running--;
    if (error) request.failure ??= failureOf(error);
  }

  private write(request: Request): boolean {
    const length = this.pieceLength(request);
    if (length === 0) return false;
    this.budget.take(length + OVERHEAD);
    if (request.command === Command.write)
      this.payload = length < LEAST_BORROWED ? Buffer.allocUnsafe(length) : borrow(length);
    else this.store(request, Buffer.alloc(length));
    return true;
  }

  private receive(request: Request, payload: Buffer): boolean {
    if (!this.stream.fill(payload)) return this.awaitInput();
    this.payload = undefined;
    this.store(request, payload);
    return true;
  }

  private store(request: Request, data: Buffer): void {
    const offset = request.next;
    const { length } = data;
    const charge = this.startPiece(request, length);
    this.device.write(offset, data, (error) => {
      this.parts.ended(charge);
      this.changed(request, length, error);
    });
  }

  /** Ends a piece whose reply has no data. */
  private changed(request: Request, dataBytes: number, error: Error | undefined): void {
    this.endPiece(request, error);
    this.budget.release(dataBytes);
    this.conclude(request);
    this.pump();
  }

  /** Answers the request if its last piece has ended, and gives up that piece's overhead. */
  private conclude(request: Request): void {
    const { failure } = request;
    if (!request.finished) this.budget.release(OVERHEAD);
    else if (failure && this.structured) this.stream.outbox.send(errorChunk(request, failure), OVERHEAD);
    else this.stream.outbox.send(simpleReply(request, failure?.errno ?? 0), OVERHEAD);
  }

  private read(request: Request): boolean {
    const length = this.pieceLength(request);
    if (length === 0) return false;
    // Nothing may come between the pieces of a simple reply, so they go one at a time, with nothing else running.
    const alone = !this.structured && length < request.length;
    if (alone && this.running > 0) return false;
    const offset = request.next;
    this.budget.take(length + OVERHEAD);
    this.startPiece(request, length);
    this.exclusive = alone;
    this.device.read(offset, length, (error, data) => {
      this.endPiece(request, error);
      this.exclusive = false;
      this.answerRead(request, offset, length, data ?? []);
      this.pump();
    });
    return true;
  }

  private answerRead(request: Request, offset: number, length: number, data: Buffer[]): void {
    const { stream, structured } = this;
    const first = offset === request.offset;
    if (request.failure) {
      this.budget.release(length);
      // A simple reply that began with success has no way to take it back.
      if (!structured && !first) stream.socket.destroy();
      return this.conclude(request);
    }
    if (structured) stream.outbox.send(dataChunk(request, offset, length, request.finished));
    else if (first) stream.outbox.send(simpleReply(request, 0));
    let overhead = OVERHEAD;
    for (const part of data) {
      stream.outbox.surrender(part, part.length + overhead);
      overhead = 0;
    }
  }
}
