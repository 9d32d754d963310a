/** A number in [0, 1), injected so that a simulation can seed it. */
export type Random = () => number;

/** Sixteen hexadecimal digits. */
export const randomId = (random: Random): string =>
  Array.from({ length: 16 }, () => Math.floor(random() * 16).toString(16)).join('');
