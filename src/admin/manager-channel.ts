import type { Socket } from 'node:net';
import { CallCredentials, ChannelCredentials, type experimental } from '@grpc/grpc-js';
import { AshlarError } from '../base/errors.js';
import type { Credentials } from '../tls/credentials.js';
import { dialTls } from '../tls/handshake.js';

/** Secures a gRPC channel to one manager with our own handshake, and so with the certificates of the moment. */
export class ManagerChannel extends ChannelCredentials {
  private refusal: string | undefined;

  constructor(private readonly credentials: Credentials) {
    super();
  }

  /** Why there is no connection, if a certificate is known to be the cause. */
  get problem(): string | undefined {
    const { bundle } = this.credentials;
    if (bundle.isValidAt(Date.now())) return this.refusal;
    return `our certificate is valid only from ${bundle.certificate.validFrom} to ${bundle.certificate.validTo}`;
  }

  _isSecure(): boolean {
    return true;
  }

  _equals(other: ChannelCredentials): boolean {
    return other === this;
  }

  _createSecureConnector(): experimental.SecureConnector {
    return {
      connect: (socket) => this.secure(socket),
      waitForReady: () => Promise.resolve(),
      getCallCredentials: () => CallCredentials.createEmpty(),
      destroy() {},
    };
  }

  private secure(raw: Socket): Promise<{ socket: Socket; secure: true }> {
    return new Promise((resolve, reject) => {
      const socket = dialTls(this.credentials, raw, { roles: ['manager'], protocol: 'h2' }, (outcome) => {
        this.refusal = outcome instanceof AshlarError ? outcome.message : undefined;
        if (!this.refusal) resolve({ socket, secure: true });
      });
      socket.once('close', () => reject(new Error(this.refusal ?? 'the handshake did not finish')));
    });
  }
}
