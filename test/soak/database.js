import { appendFileSync, mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { until } from '../cluster/harness.js';
import { removeEmptyLoop, startAttacher } from '../system/attacher.js';
import { run, start } from '../system/tools.js';

const VERSIONS = '/usr/lib/postgresql';
const AS_POSTGRES = ['--reuid', 'postgres', '--regid', 'postgres', '--clear-groups'];
const SESSIONS = 2;
const TRANSACTIONS_PER_SECOND = 15;
const SETTINGS = {
  listen_addresses: "''",
  restart_after_crash: 'off',
  // Frequent checkpoints leave little for recovery to rewrite, which would hide a lost page.
  checkpoint_timeout: '30s',
  max_wal_size: '16MB',
  min_wal_size: '4MB',
  shared_buffers: '8MB',
};

/** pgbench's own transaction, and a row that names it. */
const SCRIPT = `
\\set seq :seq + 1
\\set account random(1, 100000)
\\set teller random(1, 10)
\\set delta random(-5000, 5000)
BEGIN;
UPDATE pgbench_accounts SET abalance = abalance + :delta WHERE aid = :account;
UPDATE pgbench_tellers SET tbalance = tbalance + :delta WHERE tid = :teller;
UPDATE pgbench_branches SET bbalance = bbalance + :delta WHERE bid = 1;
INSERT INTO ledger VALUES (:run, :client_id, :seq, :delta);
COMMIT;
`;
const LEDGER = 'CREATE TABLE ledger (run int, session int, seq int, delta int, PRIMARY KEY (run, session, seq))';
const SUMS = `SELECT (SELECT sum(abalance) FROM pgbench_accounts), (SELECT sum(tbalance) FROM pgbench_tellers),
  (SELECT sum(bbalance) FROM pgbench_branches), (SELECT coalesce(sum(delta), 0) FROM ledger)`;

const tool = (name) => join(VERSIONS, String(Math.max(...readdirSync(VERSIONS).map(Number))), 'bin', name);

/** PostgreSQL under pgbench, on ext4 on an attached volume. */
export class Database {
  /** Every commit that pgbench has been told of, as `run|session|seq`. */
  committed = [];
  #runs = 0;
  #attacher;
  #device;
  #server;
  #load;
  #stopping = false;

  constructor({ dir, volume, socket, fail }) {
    Object.assign(this, { dir, volume, socket, fail });
    this.mountPoint = join(dir, 'mnt');
    this.dataDir = join(this.mountPoint, 'data');
    this.connection = ['-h', dir, '-U', 'postgres'];
    this.logPath = join(dir, '..', 'logs', 'database.log');
  }

  async create() {
    mkdirSync(this.mountPoint, { recursive: true });
    await this.#attach();
    await run('mkfs.ext4', ['-q', '-J', 'size=4', this.#device]);
    await this.#mount();
    await run('chown', ['postgres', this.dir, this.mountPoint]);
    const initdb = [tool('initdb'), '--data-checksums', '--wal-segsize=1', '--no-locale', '--no-sync', this.dataDir];
    await run('setpriv', [...AS_POSTGRES, ...initdb], { cwd: '/' });
    const settings = Object.entries({ ...SETTINGS, unix_socket_directories: `'${this.dir}'` });
    appendFileSync(join(this.dataDir, 'postgresql.conf'), settings.map(([name, is]) => `${name} = ${is}\n`).join(''));
    await run('sync', ['-f', this.mountPoint]);
    await this.#startServer();
    await run(tool('pgbench'), [...this.connection, '--initialize', '--quiet', 'postgres']);
    await this.#sql(`${LEDGER}; CREATE EXTENSION amcheck`);
    writeFileSync(join(this.dir, 'script.sql'), SCRIPT);
    this.#startLoad();
  }

  /** The host dies with its page cache, and comes back. Every commit must be there. */
  async losePower() {
    await this.#crash();
    await this.#recover();
    this.#startLoad();
  }

  /** Ends with a loss of power, so that all that is checked comes from the volume. */
  async finish() {
    await this.#crash();
    await this.#recover();
    await run(tool('pg_amcheck'), [...this.connection, '--heapallindexed', '--parent-check', 'postgres']);
    await this.#stopServer('SIGINT');
    await run(tool('pg_checksums'), ['--check', this.dataDir]);
    await run('umount', [this.mountPoint]);
    await run('e2fsck', ['-fn', this.#device]);
    await this.#attacher.destroy();
    if (this.committed.length === 0) throw new Error('pgbench committed nothing');
  }

  /** Clears up after a failure, at whatever step it came. */
  async abandon() {
    this.#stopping = true;
    this.#attacher?.child.kill('SIGKILL');
    await this.#attacher?.finished;
    await this.#stopServer('SIGQUIT');
    await run('umount', ['--lazy', this.mountPoint]).catch(() => {});
    if (this.#device) await removeEmptyLoop(this.#device);
  }

  async #attach() {
    this.#stopping = false;
    this.#attacher = this.#watch('the attacher', await startAttacher(this.dir, this.socket));
    this.#device = await until('the volume is attached', () => this.#attacher.attach(this.volume), 120_000);
  }

  #mount() {
    // A file system that has seen an error stops, so that the database cannot fail to notice.
    return run('mount', ['-o', 'errors=remount-ro,discard', this.#device, this.mountPoint]);
  }

  async #startServer() {
    const server = start([tool('postgres'), '-D', this.dataDir], AS_POSTGRES);
    this.#server = this.#watch('PostgreSQL', server);
    await until('PostgreSQL answers', () => this.#sql('SELECT 1'), 120_000);
  }

  async #stopServer(signal) {
    this.#stopping = true;
    this.#server?.child.kill(signal);
    await this.#server?.finished;
  }

  #startLoad() {
    const pace = ['--client', SESSIONS, '--rate', TRANSACTIONS_PER_SECOND, '--time', 10 ** 6];
    const script = ['--no-vacuum', '--file', join(this.dir, 'script.sql'), '-D', 'seq=0', '-D', `run=${++this.#runs}`];
    const log = ['--log', '--log-prefix', join(this.dir, 'commits')];
    const command = [tool('pgbench'), ...this.connection, ...pace, ...script, ...log, 'postgres'].map(String);
    this.#load = this.#watch('pgbench', start(command));
  }

  async #crash() {
    await this.abandon();
    // pgbench ends when it loses its server, and only then writes the last of its log.
    await this.#load.finished;
    const log = join(this.dir, `commits.${this.#load.child.pid}`);
    const counts = Array(SESSIONS).fill(0);
    for (const line of readFileSync(log, 'utf8').split('\n').filter(Boolean)) {
      const [session, , latency] = line.split(' ');
      if (!/^\d+$/.test(latency)) throw new Error(`pgbench logged a failed transaction: ${line}`);
      this.committed.push(`${this.#runs}|${session}|${++counts[session]}`);
    }
    rmSync(log);
  }

  async #recover() {
    await this.#attach();
    await this.#mount();
    await this.#startServer();
    const present = new Set((await this.#sql('SELECT run, session, seq FROM ledger')).split('\n'));
    const lost = this.committed.filter((commit) => !present.has(commit));
    if (lost.length > 0) throw new Error(`PostgreSQL lost ${lost.length} committed transactions, from ${lost[0]} on`);
    const sums = (await this.#sql(SUMS)).trim().split('|');
    if (new Set(sums).size !== 1) throw new Error(`PostgreSQL's balances disagree: ${sums}`);
  }

  #sql(statement) {
    return run(tool('psql'), [...this.connection, '--no-psqlrc', '--no-align', '--tuples-only', '-c', statement]);
  }

  #watch(name, started) {
    void started.finished.then((code) => {
      appendFileSync(this.logPath, `--- ${name} ended with ${code}\n${started.stderr()}`);
      if (!this.#stopping) this.fail(new Error(`${name} ended by itself:\n${started.stderr().slice(-2000)}`));
    });
    return started;
  }
}
