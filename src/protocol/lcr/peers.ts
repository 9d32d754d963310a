import type { Standing } from './history.js';
import type { Status } from './messages.js';
import { mayFormView } from './quorum.js';

/** Silence is counted in the listener's own ticks, so a manager that was stalled blames nobody for the gap. */
export const SILENT_TICKS = 5;

/** What a manager knows of the others: who is alive, who hears whom, and what each last said. */
export class Peers {
  private readonly statuses: (Status | undefined)[] = [];
  private readonly silence: number[];

  constructor(
    private readonly self: number,
    private readonly count: number,
  ) {
    this.silence = new Array<number>(count).fill(SILENT_TICKS);
  }

  /** A bit for each manager heard from lately. */
  get hears(): number {
    return this.silence.reduce((bits, ticks, id) => (ticks < SILENT_TICKS ? bits | (1 << id) : bits), 0);
  }

  /** The last status of a manager heard from lately. */
  status(id: number): Status | undefined {
    return this.silence[id]! < SILENT_TICKS ? this.statuses[id] : undefined;
  }

  /** Keeps a status unless a later one has overtaken it. Says whether its sender is new or back. */
  note(from: number, status: Status): boolean {
    const known = this.status(from);
    if (known?.boot === status.boot && known.serial >= status.serial) return false;
    this.statuses[from] = status;
    this.silence[from] = 0;
    return known?.boot !== status.boot;
  }

  tick(): void {
    for (let id = 0; id < this.count; id++) this.silence[id]!++;
  }

  /**
   * The largest set that could form a view and whose members all hear each other. It holds every manager of
   * `required`, this one among them, and otherwise only managers on no roster: outsiders never break up a view.
   */
  bestClique(required: number[], standing: Standing): number[] | undefined {
    let cliques = [required];
    for (let id = 0; id < this.count; id++) {
      if (required.includes(id) || this.status(id)?.seat !== null) continue;
      const open = cliques.filter((clique) => clique.every((member) => this.linked(member, id)));
      cliques = [...open.map((clique) => [...clique, id]), ...cliques];
    }
    const standingOf = (id: number): Standing => (id === this.self ? standing : this.statuses[id]!.standing);
    return cliques
      .filter((clique) => mayFormView(clique.map(standingOf), this.count))
      .sort((a, b) => b.length - a.length)[0];
  }

  private linked(a: number, b: number): boolean {
    const hears = (id: number): number => (id === this.self ? this.hears : (this.status(id)?.hears ?? 0));
    return (hears(a) & (1 << b)) !== 0 && (hears(b) & (1 << a)) !== 0;
  }
}
