/** Runs the actions that share a key one after another. */
export class Turns<Key> {
  private readonly last = new Map<Key, Promise<unknown>>();

  take<T>(key: Key, action: () => Promise<T>): Promise<T> {
    const turn = (this.last.get(key) ?? Promise.resolve()).then(action, action);
    this.last.set(key, turn);
    return turn.finally(() => this.last.get(key) === turn && this.last.delete(key));
  }
}
