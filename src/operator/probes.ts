// What the operator finds out by asking a node or a pod directly.
import { get } from 'node:http';
import { connect } from 'node:net';
import { text } from 'node:stream/consumers';
import { PORTS } from './workloads/names.js';

const CONNECT_MS = 1000;
const SCRAPE_MS = 3000;

export interface Endpoint {
  host: string;
  port: number;
}

/** Whether any of them takes a connection. The kernel does that for a process however busy it is. */
export function anyAccepts(endpoints: Endpoint[]): Promise<boolean> {
  return new Promise((resolve) => {
    const sockets = endpoints.map((endpoint) => connect(endpoint, () => end(true)).on('error', () => {}));
    // After a stall of this process, the timer comes before the news of a connection that has been made.
    const timer = setTimeout(() => setImmediate(end, false), CONNECT_MS);
    function end(accepted: boolean): void {
      clearTimeout(timer);
      for (const socket of sockets) socket.destroy();
      resolve(accepted);
    }
  });
}

export interface TlsState {
  /** Of the certificates that it uses now. */
  digest: string;
  /** Its connections whose peer has a certificate of another authority. */
  otherAuthority: number;
}

function tlsStateIn(metrics: string): TlsState | undefined {
  const digest = /^ashlar_tls_loaded_info\{.*\bdigest="(\w+)".*\} 1$/m.exec(metrics)?.[1];
  const others = /^ashlar_tls_other_authority_connections(?:\{.*\})? (\d+)$/m.exec(metrics)?.[1];
  return digest && others ? { digest, otherAuthority: Number(others) } : undefined;
}

/** Undefined if the pod does not say. */
export function tlsStateOf(host: string): Promise<TlsState | undefined> {
  const request = { host, port: PORTS.metrics, path: '/metrics', agent: false, signal: AbortSignal.timeout(SCRAPE_MS) };
  return new Promise<string>((resolve, reject) => get(request, (answer) => resolve(text(answer))).on('error', reject))
    .then(tlsStateIn)
    .catch(() => undefined);
}
