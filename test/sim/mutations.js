// Faults that the simulator must catch. Each edit is [file in the build, text that occurs once, its replacement].
const REPLICA = 'protocol/mirror/replica.js';
const SERVING = 'protocol/mirror/serving.js';
const STREAM = 'protocol/mirror/host-stream.js';
const RING = 'protocol/lcr/ring.js';
const QUORUM = 'protocol/lcr/quorum.js';
const VIEW = 'protocol/lcr/view.js';

const cluster = (name, ...edits) => ({ name, part: 'cluster', edits });
const log = (name, ...edits) => ({ name, part: 'log', edits });

export const MUTATIONS = [
  // The faults of mirror as the papers print it.
  cluster('a read overtakes an acknowledged write', [
    'protocol/mirror/host-reads.js',
    'epoch: layout.epoch, generation, committed,',
    'epoch: layout.epoch, generation, committed: 0,',
  ]),
  cluster("a read does not wait for another host's prewrite", [
    SERVING,
    'its !== lane || sequence',
    'its === lane && sequence',
  ]),
  cluster('a prewrite below a pending one is taken', [
    'protocol/mirror/conflicts.js',
    'timestamp > highest ? 0 : highest',
    '0',
  ]),
  cluster('a replica takes prewrites out of order', [SERVING, 'step.sequence > lane.held + 1', 'false']),
  cluster('a host writes again without learning the verdict', [
    'protocol/mirror/host-writes.js',
    'commits(state.layout.verdicts, state.generation, epoch, write.sequence)',
    'false',
  ]),
  cluster('a verdict is forgotten before the host has seen it', [
    'protocol/layout/planner.js',
    'old.writers.includes(writer) &&',
    'false &&',
  ]),
  cluster('a host gives up before every replica has aborted', [
    STREAM,
    'abort.confirmed.size === peers.length',
    'true',
  ]),
  cluster('a replica goes on serving an epoch that it has reported on', [
    REPLICA,
    'return this.open && epoch === this.epoch &&',
    'return ["member", "joiner"].includes(this.note?.role) && epoch === this.epoch &&',
  ]),
  cluster('a prewrite is acknowledged from memory', [SERVING, 'effects.replyWhenDurable(link,', 'effects.reply(link,']),
  cluster('a write that comes early keeps memory that was only lent', [SERVING, 'kept(step)', 'step']),

  // Shared and quorum volumes.
  cluster(
    'a shared write is sent without notice',
    [STREAM, 'if (!state.rules.shared) return this.disseminate', 'return this.disseminate'],
    [SERVING, 'lane.intents.has(sequence)', '(this.remember(lane, step), true)'],
  ),
  cluster('one sealed replica ends an epoch of a quorum', [
    'protocol/layout/layout.js',
    'Math.max(1, members.length - (shared ? replicas - readQuorum : minReplicas - 1))',
    '1',
  ]),
  cluster("a quorum's verdict overlooks the members that did not report", [
    'protocol/layout/verdict.js',
    'layout.minReplicas - (layout.members.length - members.length)',
    'layout.minReplicas',
  ]),

  // The steps of an epoch change, and resync.
  cluster('a seal is reported before it is durable', [
    'chunk-server/service.js',
    'this.store.whenDurable(() => from.send({ type: "sealed"',
    'queueMicrotask(() => from.send({ type: "sealed"',
  ]),
  cluster('a replica answers alone without a lease', ['protocol/layout/lease.js', 'now < this.until', 'true']),
  cluster('an epoch opens before a silent lease has run out', [
    'manager/servers.js',
    'waited < LEASE_LAPSE_MS',
    'false',
  ]),
  cluster('a returning replica does not copy its unsettled writes', [
    REPLICA,
    'wholeBlocks([...redo, ...lacks.redo])',
    'redo',
  ]),

  // Snapshots.
  cluster('a snapshot is cut before its unsettled writes have their verdict', [
    REPLICA,
    'if (continues) this.serving.queue.settle(layout.verdicts);',
    'for (const fork of continues ? forks : []) this.effects.fork(fork.chunk, newNote(self, fork, { role, sealed: true, since: 0, redo: [] })); if (continues) this.serving.queue.settle(layout.verdicts);',
  ]),
  cluster('a snapshot that starts from a relative keeps what the relative wrote later', [
    'chunk-server/seeding.js',
    'joiner.seed(nearest.chunk, common, differing)',
    'joiner.seed(nearest.chunk, common, [])',
  ]),

  // Skipped syncs.
  cluster('the journal is not synced', [
    'store/journal-file.js',
    'file.writeThrough(sectors, offset)',
    'file.write([sectors], offset)',
  ]),
  cluster('a checkpoint does not sync the data', [
    'store/checkpoint.js',
    'await files.sync();\n  tables.endTurn',
    'tables.endTurn',
  ]),
  log("the managers' log is not synced", ['replicated-log/log-file.js', 'await this.file.sync();', '']),

  // The faults of LCR as the paper prints it.
  log('the last manager to get an acknowledgement ignores it', [
    RING,
    'this.stable[next.origin] = next.serial;',
    'if (this.after(2) !== next.origin) this.stable[next.origin] = next.serial;',
  ]),
  log('a minority forms a view', [QUORUM, 'voters.length > count / 2', 'voters.length > 0']),
  log('a promise does not survive a restart', [
    'replicated-log/log.js',
    'await file.checkpoint(history,',
    'history.promised = 0; await file.checkpoint(history,',
  ]),
  log('a command is forwarded before it is logged', [RING, 'if (logged) {', 'if (false) {']),
  log('a view does not start from the newest installed one', [
    QUORUM,
    'installed - standings[best].installed || applied',
    'applied',
  ]),
  log('a view delivers before every member has installed it', [
    VIEW,
    'this.ring.broadcast(null);',
    'while (ledger.history.inherited.length > 0) ledger.applyNext(false); this.ring.broadcast(null);',
  ]),
  log('a blank manager votes', [QUORUM, 'voters.length > count / 2', 'standings.length > count / 2']),
  log('blank managers found a cluster without the others', [
    QUORUM,
    'return standings.length === count',
    'return standings.length > count / 2',
  ]),
];
