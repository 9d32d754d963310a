/** The network between simulated machines. Until told otherwise, each link is prompt, reliable and ordered. */
export class SimNetwork {
  /** The chance that a message is lost, sent twice, or held for up to `lateMs` and so overtaken. */
  faults = { loss: 0, duplicate: 0, late: 0, lateMs: 0 };
  /** Called with (from, to, message) for each message sent. It is dropped if the result is true. */
  tap = undefined;
  /** Gives what the receiver gets, such as the message after a trip through the wire format. */
  convert = undefined;
  /** Says of a message that its `data` is the receiver's only while it is delivered. */
  lends = undefined;
  /** Called with (from, to, message) for each message delivered. */
  onDeliver = undefined;
  #machines = new Map();

  constructor(world) {
    this.world = world;
    this.random = world.random.fork();
  }

  /** The `Network` of a process on the machine `name`. Others reach it at `address`, if it has one. */
  attach(name, process, address) {
    const end = { name, process, deaf: this.#machine(name).deaf, service: undefined };
    if (address) this.#machine(address).listener = end;
    return {
      serve: (identity, receive) => void (end.service = { identity, receive }),
      dial: (target, identity, receive) => this.#dial(end, this.#machine(target), identity, receive),
    };
  }

  /** Drops what `from` sends to `to` until the result is called. */
  cut(from, to) {
    const { deaf } = this.#machine(to);
    deaf.set(from, (deaf.get(from) ?? 0) + 1);
    return () => (deaf.get(from) > 1 ? deaf.set(from, deaf.get(from) - 1) : deaf.delete(from));
  }

  #machine(name) {
    if (!this.#machines.has(name)) this.#machines.set(name, { deaf: new Map(), listener: undefined });
    return this.#machines.get(name);
  }

  #dial(dialer, machine, identity, receive) {
    let open = true;
    let connection;
    const connect = (listener) => {
      const { service } = listener;
      const out = { from: dialer, to: listener, freeAt: 0 };
      const back = { from: listener, to: dialer, freeAt: 0 };
      const replies = { send: (message) => listener.service === service && this.#carry(back, message) };
      out.deliver = (message) => listener.service === service && service.receive(message, replies);
      back.deliver = (message) => open && receive(message, link);
      return { service, out };
    };
    const link = {
      send: (message) => {
        const { listener } = machine;
        if (!open || listener?.service?.identity !== identity || !listener.process.alive) return;
        if (connection?.service !== listener.service) connection = connect(listener);
        this.#carry(connection.out, message);
      },
      queuedBytes: 0,
      close: () => void (open = false),
    };
    return link;
  }

  #carry(way, sent) {
    const { from, to } = way;
    const { random, faults, world } = this;
    if (!from.process.alive || this.tap?.(from.name, to.name, sent)) return;
    if ((to.deaf.size > 0 && to.deaf.has(from.name)) || (faults.loss > 0 && random() < faults.loss)) return;
    const message = this.convert ? this.convert(sent) : sent;
    const deliver = () => {
      this.onDeliver?.(from.name, to.name, message);
      if (!this.lends?.(message)) return way.deliver(message);
      const data = Buffer.from(message.data);
      way.deliver({ ...message, data });
      data.fill(0xdb);
    };
    if (faults.duplicate > 0 && random() < faults.duplicate) to.process.schedule(random() * faults.lateMs, deliver);
    if (faults.late > 0 && random() < faults.late) return to.process.schedule(random() * faults.lateMs, deliver);
    way.freeAt = Math.max(way.freeAt + 0.001, world.now + 0.05 + random() * 0.3);
    to.process.schedule(way.freeAt - world.now, deliver);
  }
}
