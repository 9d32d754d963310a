const kept: object[] = [];

/**
 * Keeps an object alive for the sake of its shape. A full collection that finds no instance of a short-lived class
 * forgets the shape, and discards all the code that was compiled for it.
 */
export const keepSpecimen = (specimen: object): void => void kept.push(specimen);
