import { get } from 'node:http';
import { text } from 'node:stream/consumers';

const SCRAPE_MS = 5000;

async function scrape(url: string): Promise<string> {
  const metrics = await new Promise<string>((resolve, reject) => {
    const request = get(url, { agent: false, signal: AbortSignal.timeout(SCRAPE_MS) }, (response) => {
      if (response.statusCode === 200) resolve(text(response));
      else request.destroy(new Error(`status ${response.statusCode}`));
    }).on('error', reject);
  });
  return metrics.match(/^ashlar_volume_.*$/gm)?.join('\n') ?? '';
}

/** The volumes' series at each URL, under the same key. Null stands for no answer. */
export async function scrapeAll(urls: Record<string, string>): Promise<Record<string, string | null>> {
  const entries = Object.entries(urls).map(async ([key, url]) => [key, await scrape(url).catch(() => null)] as const);
  return Object.fromEntries(await Promise.all(entries));
}
