/** How often each recovery path has run in this process. */
export const marks = new Map<string, number>();

/**
 * Notes that a recovery path ran. The simulator finds every call by its literal name and fails if one is never
 * reached; processes export the counts as `ashlar_recovery_paths_total`.
 */
export function mark(path: string): void {
  marks.set(path, (marks.get(path) ?? 0) + 1);
}
