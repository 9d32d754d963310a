/** The part of pino's logger that the code uses, so that a simulation can supply its own. */
export type Log = Record<'debug' | 'info' | 'warn' | 'error', (fields: object, message: string) => void>;
