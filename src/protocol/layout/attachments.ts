// The commands that say which gateways may have a volume. Each returns whether the layouts must follow.
import { MAX_WRITERS } from './layout.js';
import { isSnapshot, isUnborn, type Attachment, type CommandOf, type Volume } from './records.js';
import { attachmentAt, seatsOf } from './state.js';

/** Whether one more node can have the volume beside those that it is published to. */
export function hasSeat({ shared, publications }: Volume, readOnly: boolean): boolean {
  if (publications.length === 0) return true;
  return publications.length < MAX_WRITERS && (shared || (readOnly && publications.every((it) => it.readOnly)));
}

export function publish(volume: Volume, { node, readOnly }: CommandOf<'publish'>): boolean {
  if (volume.publications.some((it) => it.node === node) || !hasSeat(volume, readOnly)) return false;
  volume.publications.push({ node, readOnly });
  if (seatsOf(volume) === 1) volume.home = node;
  fence(
    volume,
    (it) => !volume.publications.some(({ node, readOnly }) => node === it.node && readOnly === it.readOnly),
  );
  return true;
}

export function unpublish(volume: Volume, { node }: CommandOf<'unpublish'>): boolean {
  const staying = volume.publications.filter((it) => node !== '' && it.node !== node);
  if (staying.length === volume.publications.length) return false;
  volume.publications = staying;
  return fence(volume, (attachment) => !staying.some((it) => it.node === attachment.node));
}

export function claim(volume: Volume, { generation: seen, node, session, ousts }: CommandOf<'claim'>): boolean {
  const publication = volume.publications.find((it) => it.node === node);
  if (
    volume.generation !== seen ||
    isSnapshot(volume) ||
    isUnborn(volume) ||
    (volume.publications.length > 0 && !publication)
  )
    return false;
  const others = volume.attachments.filter((other) => other.node !== node && !ousts.includes(other.node));
  if (others.length >= seatsOf(volume)) return false;
  const generation = ++volume.generation;
  const since = attachmentAt(volume, node)?.since ?? generation;
  volume.attachments = [...others, { node, session, generation, since, readOnly: publication?.readOnly ?? false }];
  return true;
}

function fence(volume: Volume, ends: (attachment: Attachment) => boolean): boolean {
  if (!volume.attachments.some(ends)) return false;
  volume.generation++;
  volume.attachments = volume.attachments.filter((attachment) => !ends(attachment));
  return true;
}
