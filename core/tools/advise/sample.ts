// An even sample of the documents in bounded memory, in the order in which they were written.
import { splitBatch } from "../../base/batch.ts";
import { compareValues } from "../../base/compare.ts";
import { decode } from "../../base/decode.ts";
import { valueAt } from "../../base/field-values.ts";
import { Heap } from "../../base/queue.ts";
import type { Doc } from "../../base/values.ts";
import type { SampleSource } from "./source.ts";

export interface Specimen {
  readonly document: Doc;
  readonly bytes: number;
}

export interface Sample {
  /** The oldest comes first. */
  readonly specimens: readonly Specimen[];
  /** These two are of the whole source. */
  readonly documents: number;
  readonly bytes: number;
}

interface Ticket {
  readonly lot: number;
  readonly position: number;
  readonly document: Buffer;
}

export const DEFAULT_SAMPLE = 50_000;
const MAX_SAMPLE_BYTES = 64 * 1024 * 1024;

/** Scrambles a position, so that the sample is the same in every run yet follows no rhythm of the data. */
function lotOf(position: number): number {
  const mixed = Math.imul(position ^ (position >>> 16), 0x21f0aaad);
  const again = Math.imul(mixed ^ (mixed >>> 15), 0x735a2d97);
  return (again ^ (again >>> 15)) >>> 0;
}

/** Keeps the documents with the lowest lots: whole, or only their top-level `fields`. */
export async function takeSample(source: SampleSource, limit: number, fields?: ReadonlySet<string>): Promise<Sample> {
  const kept = new Heap<Ticket>((left, right) => left.lot > right.lot);
  let [documents, bytes, keptBytes, cutoff] = [0, 0, 0, Number.POSITIVE_INFINITY];
  for await (const batch of source.batches()) {
    bytes += batch.bytes.length;
    for (const document of splitBatch(batch)) {
      const lot = lotOf(++documents);
      if (lot >= cutoff) continue;
      // A slice of Node's shared pool would keep its dropped neighbours alive.
      kept.push({ lot, position: documents, document: Buffer.from(new Uint8Array(document).buffer) });
      keptBytes += document.length;
      while (kept.size > limit || keptBytes > MAX_SAMPLE_BYTES) {
        const dropped = kept.pop() as Ticket;
        keptBytes -= dropped.document.length;
        cutoff = dropped.lot;
      }
    }
  }
  const specimens = Array.from({ length: kept.size }, () => kept.pop() as Ticket)
    .sort((left, right) => left.position - right.position)
    .map(({ document }) => ({ document: decode(document, 0, fields), bytes: document.length }));
  return { specimens, documents, bytes };
}

export function orderedBy(sample: Sample, path: string): Sample {
  const timed = sample.specimens.map((specimen) => ({ specimen, time: valueAt(specimen.document, path) }));
  if (timed.every(({ time }) => time === undefined)) throw new Error(`No document has the field ${path} of --order-by`);
  timed.sort((left, right) => compareValues(left.time ?? null, right.time ?? null));
  return { ...sample, specimens: timed.map(({ specimen }) => specimen) };
}
