import type { ChunkId } from '../../base/geometry.js';
import { mark } from '../../base/marks.js';
import type { Range } from '../../store/api.js';
import { writeSet, type Assignment, type SealReport, type ServerId } from '../layout/layout.js';
import type { Want } from '../layout/messages.js';
import { runsRounds } from '../rounds/members.js';
import type { Mirror, Pulled, ToReplica } from './messages.js';
import { newNote, wholeBlocks, type Note } from './note.js';
import { Serving, type ReplicaEffects, type Server } from './serving.js';
import type { Stored } from './write-queue.js';

/** In beats: how long a replica stays sealed, or its writes unsettled, before it asks the managers to step in. */
const SEALED_PATIENCE = 2;
const UNSETTLED_PATIENCE = 20;
/** Where unsettled writes hold up other hosts' reads, or mean that a copy is missing. */
const URGENT_PATIENCE = 4;

/** One chunk's copy on one server, from epoch to epoch. */
export class Replica<From> implements Server<From> {
  /** Undefined for a chunk that this server has no trustworthy copy of. */
  note: Note | undefined;
  /** Changes whenever a copy in progress must start again. */
  joins = 0;
  private serving: Serving<From> | undefined;
  private progress: 'joining' | 'joined' | 'full' = 'joining';
  private stalledBeats = 0;
  private progressAtLastBeat = 0;

  constructor(
    readonly chunk: ChunkId,
    private readonly self: ServerId,
    readonly effects: ReplicaEffects<From>,
    recovered?: Stored & { note: Note },
  ) {
    this.note = recovered?.note;
    this.serving = recovered && new Serving(this, recovered.note, recovered);
  }

  get epoch(): number {
    return this.note?.epoch ?? 0;
  }

  /** Whether it takes the requests of its epoch. */
  get open(): boolean {
    return this.note?.sealed === false;
  }

  get copying(): boolean {
    return this.open && this.note?.role === 'joiner' && this.progress === 'joining';
  }

  /** Whether it has all that was written before its epoch. */
  get whole(): boolean {
    return this.note?.role === 'member' || (this.note?.role === 'joiner' && this.progress === 'joined');
  }

  admits(epoch: number, generation: number): boolean {
    return this.open && epoch === this.epoch && this.note!.writers.includes(generation);
  }

  receive(from: From, message: ToReplica): void {
    const { note, serving, chunk } = this;
    const { epoch } = message;
    if (message.type === 'pull') {
      if (this.open && epoch === this.epoch) return serving!.pull(from, message);
    } else if (this.admits(epoch, message.generation)) {
      return serving!.receive(from, message, note!.writers.indexOf(message.generation));
    }
    if (message.type === 'commit' || message.type === 'prewrite' || message.type === 'intend') return;
    const request = message.type === 'abort' || message.type === 'probe' ? 0 : message.request;
    this.effects.reply(from, { type: 'refused', chunk, epoch, request, reason: 'epoch' });
  }

  /** Stops taking the assignment's epoch. The report may leave only once the changes made here are durable. */
  seal(assignment: Assignment): SealReport | undefined {
    this.adopt(assignment);
    const { note, chunk } = this;
    if (note?.epoch !== assignment.layout.epoch || note.role === 'out') return undefined;
    if (!note.sealed) this.shut({});
    const state = note.role === 'joiner' ? this.progress : note.role;
    return { chunk, epoch: note.epoch, state, prefixes: this.serving!.queue.prefixes() };
  }

  /** Moves to a later epoch. A crash part way leaves a note from which the same steps can be taken again. */
  adopt(assignment: Assignment): void {
    const { layout, rules, forks = [] } = assignment;
    const { epoch, members } = layout;
    const { note: old, self } = this;
    if (epoch <= this.epoch) return;
    const ring = writeSet(layout);
    let role: Note['role'] = members.includes(self) ? 'member' : ring.includes(self) ? 'joiner' : 'out';
    if (!old && role === 'out') return;

    // The managers keep a server in the write set only on its report, so such a server was sealed one epoch ago.
    // Rounds have no verdicts to miss, so there a member stays one through the epochs that it sleeps through.
    const rounds = runsRounds(rules);
    const reported = (old?.sealed === true && old.epoch === epoch - 1) || (rounds && role === 'member');
    const tookPart = reported && (old?.role === 'member' || old?.role === 'joiner');
    const continues = tookPart && (role === 'member' || (role === 'joiner' && old.role === 'joiner'));
    if (role === 'member' && !continues && (epoch > 1 || layout.parent)) {
      mark('mirror.member-without-copy');
      role = 'lost';
    }
    const afresh = !old || (old.role === 'lost' && role === 'joiner');
    if (continues) this.serving!.queue.settle(layout.verdicts);
    else if (afresh) this.effects.wipe();
    else this.leave(old);
    if (!afresh && old.role === 'lost') role = 'lost';
    if (!continues || (rounds && role === 'joiner' && old.members.join() !== members.join())) {
      this.joins++;
      this.progress = 'joining';
    }
    const { since, redo } = afresh || role === 'member' ? { since: 0, redo: [] } : this.note!;
    const sealed = role === 'out' || role === 'lost';
    // The content is now exactly that of the ended epoch. Being sealed, a fork keeps asking until it is confirmed.
    for (const fork of role === 'member' ? forks : []) {
      if (fork.layout.members.includes(self))
        this.effects.fork(fork.chunk, newNote(self, fork, { role, sealed: true, since, redo }));
    }
    this.note = newNote(self, assignment, { role, sealed, since, redo });
    this.effects.setNote(this.note);
    this.serving = new Serving(this, this.note);
    this.stalledBeats = this.progressAtLastBeat = 0;
  }

  /**
   * Holds back commits to a range while a copy of it is fetched, so that the copy cannot undo a write. The copy may
   * have later writes too; those are applied again over it. Returns the request. `endPull` must follow.
   */
  beginPull(request: number, range: Range, since: number): Mirror<'pull'> {
    const { chunk, epoch } = this;
    const { queue } = this.serving!;
    queue.freeze(range);
    return {
      type: 'pull',
      chunk,
      epoch,
      committed: queue.lanes.map(({ applied }) => applied),
      request,
      ...range,
      since,
    };
  }

  /** Installs the reply's runs, if they still apply. Returns whether it did. */
  endPull(reply: Pick<Pulled, 'epoch' | 'runs'> | undefined): boolean {
    if (!this.open) return false;
    const usable = reply?.epoch === this.epoch;
    if (usable) for (const run of reply.runs) this.effects.install(run);
    this.serving!.queue.freeze(undefined);
    return usable;
  }

  /**
   * Lets an empty joiner start from another local chunk's content, which is the same but for `redo` and the blocks
   * stamped after `since`.
   */
  seed(from: ChunkId, since: number, redo: Range[]): void {
    mark('mirror.seeded');
    this.effects.copyFrom(from, (this.note = { ...this.note!, since, redo }));
  }

  /** Deletes the copy. */
  forget(): void {
    this.note = this.serving = undefined;
    this.effects.wipe();
  }

  /** The joiner has copied all that it lacked. */
  caughtUp(): void {
    this.progress = 'joined';
  }

  /** A joiner without room steps aside, so that its disk does not fail the writes of a volume that has room. */
  giveUp(): void {
    mark('mirror.joiner-full');
    this.progress = 'full';
    this.shut({});
  }

  /** Its disk has gone back in time. */
  lose(): void {
    mark('mirror.write-forgotten');
    this.shut({ role: 'lost' });
  }

  amend(changes: Partial<Note>): void {
    if (this.note) this.effects.setNote((this.note = { ...this.note, ...changes }));
  }

  /** Called at every beat while it returns anything: what it needs of the managers, or `watch` for nothing yet. */
  beat(): Want | 'watch' | undefined {
    const { note, serving } = this;
    if (!note || !serving || !note.ring.includes(this.self) || note.role === 'out') return undefined;
    const { progress } = serving.queue;
    this.stalledBeats = progress === this.progressAtLastBeat ? this.stalledBeats + 1 : 0;
    this.progressAtLastBeat = progress;
    if (note.sealed) return this.stalledBeats > SEALED_PATIENCE ? 'sealed' : 'watch';
    if (note.role === 'joiner' && this.progress === 'joined') return 'joined';
    const urgent = note.rules.shared || serving.queue.lanes.some((lane) => lane.committed > lane.held);
    if (serving.unwarned) return 'unsettled';
    if (serving.unsettled)
      return this.stalledBeats > (urgent ? URGENT_PATIENCE : UNSETTLED_PATIENCE) ? 'unsettled' : 'watch';
    this.stalledBeats = 0;
    return undefined;
  }

  private shut(changes: Partial<Note>): void {
    this.stalledBeats = 0;
    this.amend({ ...changes, sealed: true });
  }

  /** Without a verdict, unsettled writes are dropped. What the copy then lacks is noted first. */
  private leave({ role, since, redo }: Note): void {
    const { queue } = this.serving!;
    if (queue.length > 0) mark('mirror.unsettled-redone');
    if (role === 'member' || role === 'joiner') {
      const lacks = queue.staleness();
      this.shut({
        role: 'out',
        since: role === 'member' ? lacks.since : since,
        redo: wholeBlocks([...redo, ...lacks.redo]),
      });
    }
    queue.settle([]);
  }
}
