/**
 * Keeps the faults that destroy data within what Ashlar promises to survive: they strike one chunk server only, and a
 * minority of the managers at a time.
 */
export class Harm {
  /** Set if the harmed server was ever a chunk's only member. Its data may then be gone, though never wrong. */
  lastCopyHarmed = false;
  #amnesic = new Set();
  #harmed = false;
  #soleMembers = new Set();

  constructor(cluster, victim) {
    this.cluster = cluster;
    this.victim = victim;
  }

  /** The server to harm, or undefined if some volume acknowledges writes that have a single copy. */
  takeServer() {
    if (this.cluster.volumes.some(({ spec }) => spec.minReplicas < 2)) return undefined;
    this.#harmed = true;
    this.#review();
    return this.victim;
  }

  touched(server) {
    return this.#harmed && server === this.victim;
  }

  /** Whether this manager may lose its log now. */
  takeManager(manager) {
    for (const other of this.#amnesic) if (other.running?.view) this.#amnesic.delete(other);
    const after = new Set(this.#amnesic).add(manager);
    if (after.size > this.cluster.managers.length / 2) return false;
    this.#amnesic = after;
    return true;
  }

  /** Rounds cannot do without any member of a bare majority, so there each counts as the only one. */
  noteLayout({ layout: { members }, rules: { protocol, shared, readQuorum } }) {
    if (members.length > (protocol === 'quorum' && shared ? readQuorum : 1)) return;
    for (const member of members) this.#soleMembers.add(member);
    this.#review();
  }

  #review() {
    this.lastCopyHarmed ||= this.#harmed && [...this.victim.identities].some((id) => this.#soleMembers.has(id));
  }
}
