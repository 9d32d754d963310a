const SECTOR = 512;
/** Counted apart for reads and writes, so that a client whose writes are stuck still reads. */
const MAX_IN_FLIGHT = 5;
/** Rounds take a gateway's requests for a block in turn, so more would cost much and add little. */
const MAX_ROUNDS_IN_FLIGHT = 2;

/** Uses one volume through one gateway, and records what it sees in the volume's history. */
export class Client {
  device = undefined;
  /** Whether it tries to have the volume open. */
  wanted = false;
  inFlight = new Set();
  #opening = undefined;

  constructor(cluster, volume, gateway) {
    Object.assign(this, { cluster, volume, gateway, random: cluster.random.fork() });
    gateway.clients.push(this);
  }

  open() {
    this.wanted = true;
    this.connect();
  }

  /** Requests in flight go on. */
  close() {
    this.wanted = false;
    const [device, opening] = [this.device, this.#opening];
    this.device = this.#opening = undefined;
    if (!device && !opening) return;
    this.gateway.process.schedule(0, () => {
      opening?.abort();
      device?.close();
    });
  }

  connect() {
    if (!this.wanted || this.device || this.#opening || !this.gateway.running) return;
    const { process, running } = this.gateway;
    const attempt = (this.#opening = new AbortController());
    let handle;
    const revoked = () => {
      this.#note('loses the volume');
      handle.revoked = true;
      if (this.device === handle) this.close();
    };
    const opened = (device) => {
      handle = device;
      if (this.#opening !== attempt) return device.close();
      this.#note('opens');
      this.#opening = undefined;
      this.device = device;
      this.burst();
    };
    const refused = (error) => {
      if (this.#opening !== attempt) return;
      this.#note(`is refused: ${error.message}`);
      if (error.code !== 'in-use' && !this.volume.doomed) this.cluster.world.fail(error);
      this.#opening = undefined;
      process.schedule(500, () => this.connect());
    };
    process.schedule(0, () =>
      running.exports.open(this.volume.spec.name, attempt.signal, revoked).then(opened, refused),
    );
  }

  gatewayCrashed() {
    for (const operation of this.inFlight) this.volume.history.cut(operation);
    this.inFlight.clear();
    this.device = this.#opening = undefined;
  }

  /** A few random requests within the next milliseconds. */
  burst() {
    if (!this.cluster.stormy) return;
    for (let count = this.random.int(2, 5); count > 0; count--) {
      this.cluster.world.schedule(this.random() * 3, () => this.act());
    }
  }

  /** One random request, most often near the last, so that requests overlap. */
  act() {
    const { random, volume, device } = this;
    if (!device || !this.gateway.awake || !this.cluster.stormy) return;
    const what = random.pick(['write', 'write', 'write', 'write', 'read', 'read', 'read', 'read', 'zero', 'map']);
    const reading = what === 'read' || what === 'map';
    if (device.readOnly && !reading) return;
    const most = volume.spec.protocol === 'quorum' && volume.spec.shared ? MAX_ROUNDS_IN_FLIGHT : MAX_IN_FLIGHT;
    if ([...this.inFlight].filter(({ kind }) => (kind === 'read') === reading).length >= most) return;
    const total = device.size / SECTOR;
    const unit = random.pick([1, 1, 8, 8, 8, 8, 8, this.cluster.setup.geometry.extentBytes / SECTOR]);
    if (random.chance(0.15)) volume.focus = random.int(0, total - 1);
    const near = Math.min(total - 1, Math.max(0, volume.focus + random.int(-10, 10)));
    const sector = near - (near % unit);
    const units = random.chance(0.05)
      ? random.int(1, 80 / unit + 1)
      : random.int(1, unit === 1 ? 12 : unit === 8 ? 3 : 1);
    this.request(what, sector, Math.min(units * unit, total - sector));
  }

  /** `then` gets the error, if any, and the operation. */
  request(what, sector, sectors, then) {
    const { device, volume } = this;
    const { history } = volume;
    const { operation, data } = history.begin(what === 'map' ? 'read' : what, sector, sectors);
    const { trace } = this.cluster;
    const label = trace && `${what} #${operation.start} of ${sectors} sectors at ${sector}`;
    if (trace) this.#note(`begins ${label}${what === 'write' ? `: ${operation.value}` : ''}`);
    this.inFlight.add(operation);
    const done = (error, result) => {
      try {
        if (!this.inFlight.delete(operation)) throw new Error(`a ${what} was answered twice`);
        if (error) history.cut(operation);
        else if (what === 'map') history.mapped(operation, result);
        else history.succeed(operation, result);
        if (trace) this.#note(`ends ${label}: ${error?.message ?? operation.values ?? 'done'}`);
        if (error && !this.#excuses(error, device)) throw error;
        // A request that follows an answer at once is the one most likely to see a stale replica.
        if (this.random.chance(0.3)) this.gateway.process.schedule(0, () => this.act());
        then?.(error, operation);
      } catch (violation) {
        this.cluster.world.fail(violation);
      }
    };
    if (what === 'write') device.write(sector * SECTOR, data, done);
    else device[what === 'map' ? 'extents' : what](sector * SECTOR, sectors * SECTOR, done);
  }

  /** I/O waits; it fails only for a reason that the user can see. */
  #excuses({ code, message }, device) {
    if (code === 'invalid') return device.readOnly;
    if (code === 'no-space') return this.cluster.spaceWasShort;
    if (code === 'data-loss') return this.cluster.harm.lastCopyHarmed;
    if (message.includes('ioDeadline')) return this.volume.spec.ioDeadlineMs > 0;
    return device.revoked || device !== this.device;
  }

  #note(what) {
    this.cluster.trace?.(this.gateway.name, `client of ${this.volume.spec.name} ${what}`);
  }
}
