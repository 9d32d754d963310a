import { readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { until } from '../../cluster/harness.js';
import { run, start } from '../tools.js';

const VERSIONS = '/usr/lib/postgresql';
const AS_POSTGRES = ['--reuid', 'postgres', '--regid', 'postgres', '--clear-groups'];
const BALANCES = `SELECT sum(abalance) FROM pgbench_accounts UNION SELECT sum(tbalance) FROM pgbench_tellers
  UNION SELECT sum(bbalance) FROM pgbench_branches UNION SELECT sum(delta) FROM pgbench_history`;

const tool = (name) => join(VERSIONS, String(Math.max(...readdirSync(VERSIONS).map(Number))), 'bin', name);

let count = 0;

/** A database server with its files in a directory, and pgbench's tables. */
export class Postgres {
  static SESSIONS = 4;
  #server;
  #load;

  constructor(dir) {
    this.dir = dir;
    this.data = join(dir, 'data');
    // An abstract socket, which leaves no file.
    this.socket = `@ashlar-${process.pid}-${++count}`;
    this.connection = ['--host', this.socket, '--username', 'postgres'];
  }

  async create() {
    await run('chown', ['postgres', this.dir]);
    const initdb = [tool('initdb'), '--data-checksums', '--wal-segsize=1', '--no-locale', '--no-sync', this.data];
    await run('setpriv', [...AS_POSTGRES, ...initdb], { cwd: '/' });
    await run('sync', ['-f', this.dir]);
    await this.start();
    await run(tool('pgbench'), [...this.connection, '--initialize', '--quiet', 'postgres']);
  }

  async start() {
    // A copy has the lock file of its source.
    rmSync(join(this.data, 'postmaster.pid'), { force: true });
    // Little memory and little log, so that pages are being written all the time.
    const settings = ['--listen_addresses=', '--shared_buffers=1MB', '--max_wal_size=4MB', '--min_wal_size=2MB'];
    this.#server = start([tool('postgres'), '-D', this.data, '-k', this.socket, ...settings], AS_POSTGRES);
    await until('PostgreSQL answers', () => this.#sql('SELECT 1'), 120_000).catch((cause) => {
      throw new Error(this.log(), { cause });
    });
  }

  /** Runs pgbench until the server stops. */
  load() {
    const flags = ['--no-vacuum', `--client=${Postgres.SESSIONS}`, '--time=3600'];
    return (this.#load = start([tool('pgbench'), ...this.connection, ...flags, 'postgres']));
  }

  async transactions() {
    return Number(await this.#sql('SELECT count(*) FROM pgbench_history'));
  }

  /** Throws unless every table and index is sound, and pgbench's books balance. */
  async check() {
    const depth = ['--install-missing', '--heapallindexed', '--parent-check'];
    await run(tool('pg_amcheck'), [...this.connection, ...depth, 'postgres']);
    const sums = (await this.#sql(BALANCES)).trim().split('\n');
    if (sums.length !== 1) throw new Error(`the balances disagree: ${sums}`);
  }

  log() {
    return this.#server.stderr();
  }

  async stop() {
    this.#server?.child.kill('SIGINT');
    await Promise.all([this.#server?.finished, this.#load?.finished]);
  }

  #sql(statement) {
    return run(tool('psql'), [...this.connection, '--no-psqlrc', '--no-align', '--tuples-only', '-c', statement]);
  }
}
