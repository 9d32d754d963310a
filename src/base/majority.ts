export const majorityOf = (count: number): number => Math.floor(count / 2) + 1;
