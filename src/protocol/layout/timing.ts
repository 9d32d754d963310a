/** How often chunk servers and gateways report to every manager. */
export const BEAT_MS = 250;
/** How long a chunk server trusts a grant, from when it asked for it. */
export const LEASE_MS = 1250;
/** How long a manager honours a grant, from when it gave it. The margin lets two clocks differ by 10% in rate. */
export const LEASE_LAPSE_MS = LEASE_MS * 1.1;
/** Silence after which a chunk server or a gateway counts as gone. Safety never rests on it. */
export const SILENCE_MS = 1500;
