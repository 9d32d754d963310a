/** Does `work` on each item, on at most `workers` of them at a time. */
export async function withWorkers<T>(workers: number, items: readonly T[], work: (item: T) => Promise<void>) {
  const queue = items.values();
  const worker = async (): Promise<void> => {
    for (const item of queue) await work(item);
  };
  await Promise.all(items.slice(0, workers).map(worker));
}
