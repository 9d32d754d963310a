import { get } from 'node:http';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { AshlarError } from '../base/errors.js';
import { quote } from '../base/units.js';
import { Child } from './child.js';
import type { ProcessEntry } from './cluster-file.js';
import type { Outcome } from './control.js';
import type { Member } from './members.js';

const READY_MS = 60_000;
const POLL_MS = 50;
const STOP_MS = 5000;
const SILENT = 'it does not answer';

/** Why the process is not ready, or null if it is. */
const probe = ({ metricsUrl }: Member): Promise<string | null> =>
  new Promise((resolve) => {
    const silent = (): void => resolve(SILENT);
    get(new URL('/readyz', metricsUrl), { agent: false, signal: AbortSignal.timeout(2000) }, (response) => {
      text(response).then((reason) => resolve(response.statusCode === 200 ? null : reason.trim()), silent);
    }).on('error', silent);
  });

/** Owns the processes of a local cluster. It never restarts one unless asked to. */
export class Supervisor {
  private readonly children = new Map<string, Child>();
  private stopping = false;

  /** `changed` is told of each start and exit, except the exits that `stop` causes. */
  constructor(
    private readonly members: Member[],
    private readonly changed: (event: string) => void,
  ) {}

  entries(): ProcessEntry[] {
    return this.members.map(({ name, role, dataDir, metricsUrl, nbdSocket, address, logFile }) => {
      return {
        name,
        role,
        pid: this.children.get(name)?.pid ?? null,
        dataDir,
        metricsUrl,
        nbdSocket,
        address,
        logFile,
      };
    });
  }

  /**
   * Starts every process, and returns what went wrong with those that are not ready. Fails only if the managers cannot
   * work: founding a cluster takes all of them, and reopening one a majority.
   */
  async startAll(founding: boolean): Promise<string[]> {
    const needed = founding ? this.managers.length : this.majority;
    const children = this.members.map((member) => this.launch(member));
    const reasons = await Promise.all(
      this.members.map((member, n) => this.waitReady(member, children[n]!, () => this.runningManagers < needed)),
    );
    const problems: AshlarError[] = [];
    let readyManagers = 0;
    for (const [n, { name, role }] of this.members.entries()) {
      if (!children[n]!.running) problems.unshift(await children[n]!.exited);
      else if (reasons[n] === null) readyManagers += Number(role === 'manager');
      else if (this.runningManagers >= needed)
        problems.push(new AshlarError('unavailable', `${name} is not ready: ${reasons[n]}`));
    }
    const messages = problems.map(({ message }) => message);
    if (readyManagers >= needed) return messages;
    throw new AshlarError(problems[0]!.code, ['too few managers could start:', ...messages].join('\n  '));
  }

  /** Waits until the process is ready; or only until it answers, when too few managers run for that. */
  async start(name: string): Promise<Outcome> {
    const member = this.member(name);
    if (this.stopping) throw new AshlarError('unavailable', 'the local cluster is stopping');
    const old = this.children.get(name);
    const child = old?.running ? old : this.launch(member);
    const notReady = await this.waitReady(
      member,
      child,
      (reason) => reason !== SILENT && this.runningManagers < this.majority,
    );
    if (!child.running) throw await child.exited;
    return { name, pid: child.pid, notReady };
  }

  async kill(name: string): Promise<Outcome> {
    await this.children.get(this.member(name).name)?.kill();
    return { name, pid: null, notReady: null };
  }

  /** Gateways go first and managers next, so that nobody takes the chunk servers' going for a failure. */
  async stop(): Promise<void> {
    this.stopping = true;
    for (const role of ['gateway', 'manager', 'chunk-server']) {
      const children = this.members.flatMap((member) => (member.role === role && this.children.get(member.name)) || []);
      await Promise.all(children.map((child) => child.stop(STOP_MS)));
    }
  }

  private get managers(): Member[] {
    return this.members.filter(({ role }) => role === 'manager');
  }

  private get majority(): number {
    return Math.floor(this.managers.length / 2) + 1;
  }

  private get runningManagers(): number {
    return this.managers.filter(({ name }) => this.children.get(name)?.running).length;
  }

  private member(name: string): Member {
    const member = this.members.find((candidate) => candidate.name === name);
    if (member) return member;
    const names = this.members.map((candidate) => candidate.name).join(', ');
    throw new AshlarError('not-found', `there is no process ${quote(name)}: the processes are ${names}`);
  }

  private launch({ name, args, logFile }: Member): Child {
    const child = new Child(name, args, logFile);
    this.children.set(name, child);
    this.changed(`${name} started`);
    void child.exited.then(({ message }) => this.stopping || this.changed(message));
    return child;
  }

  private async waitReady(member: Member, child: Child, giveUp: (reason: string) => boolean): Promise<string | null> {
    const deadline = performance.now() + READY_MS;
    for (;;) {
      const reason = await probe(member);
      if (reason === null || !child.running || giveUp(reason) || performance.now() > deadline) return reason;
      await sleep(POLL_MS);
    }
  }
}
