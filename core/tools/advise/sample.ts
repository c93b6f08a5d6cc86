// The documents to advise on, from a file or a collection, and an even sample of them in bounded memory.

import { statSync } from "node:fs";
import { basename } from "node:path";
import { type Batch, joinDocuments, splitBatch } from "../../base/batch.ts";
import { compareValues } from "../../base/compare.ts";
import { decode, ONLY_ID } from "../../base/decode.ts";
import { valueAt } from "../../base/field-values.ts";
import type { Reporter } from "../../base/log.ts";
import { Heap } from "../../base/queue.ts";
import { type Doc, ObjectId } from "../../base/values.ts";
import { type Endpoint, ifAllowed } from "../../doors/endpoint.ts";
import { prependId } from "../../shard/inserts.ts";
import { type DocumentFile, openDocumentFile } from "../readers/file.ts";
import type { ReaderOptions } from "../readers/reader.ts";
import {
  countDocuments,
  countOwners,
  findDocuments,
  listCollectionsAt,
  listShards,
  parseSelection,
} from "../transfer/catalog.ts";
import { isAddress, openEndpoint } from "../transfer/locations.ts";

export interface SampleSource {
  readonly name: string;
  readonly namespace: string;
  /** This counts the shards of the source's cluster. It is zero for a file. */
  readonly shards: number;
  /** Whether some documents had no `_id`, so that those they get will differ from the ones tried. */
  hasMadeIds: boolean;
  batches(): AsyncGenerator<Batch>;
  close(): Promise<void>;
}

/** Returns an ObjectId that rises as a driver's do, but is the same in every pass and every run. */
function madeId(position: number): ObjectId {
  return new ObjectId(position.toString(16).padStart(24, "0"));
}

async function openFile(path: string, options: ReaderOptions, reporter: Reporter): Promise<SampleSource> {
  if (isAddress(path) || statSync(path, { throwIfNoEntry: false })?.isDirectory()) {
    throw new Error("After a directory or an address, name the collection: DATABASE.COLLECTION");
  }
  const file = await openDocumentFile(path, options);
  return fileSource(file, path === "-" ? "standard input" : basename(path), reporter);
}

export function fileSource(file: DocumentFile, name: string, reporter: Reporter): SampleSource {
  let passes = 0;
  const source: SampleSource = {
    name,
    namespace: `test.${name.replace(/\..*$/s, "").replace(/[^\p{L}\d_-]/gu, "_") || "data"}`,
    shards: 0,
    hasMadeIds: false,
    async *batches(): AsyncGenerator<Batch> {
      const isFirst = passes++ === 0;
      let position = 0;
      for await (const { documents, bad } of file.rows()) {
        for (const { line, message } of isFirst ? bad : []) reporter.problem(`Line ${line}: ${message}`);
        const complete = splitBatch(documents).map((document) => {
          position++;
          if (decode(document, 0, ONLY_ID).size > 0) return document;
          source.hasMadeIds = true;
          return prependId(document, madeId(position));
        });
        reporter.progress(name, file.fraction(), position);
        yield source.hasMadeIds ? joinDocuments(complete) : documents;
      }
      for (const note of isFirst ? file.notes : []) reporter.note(note);
    },
    close: () => file.close(),
  };
  return source;
}

async function openCollection(endpoint: Endpoint, namespace: string, reporter: Reporter): Promise<SampleSource> {
  const selection = parseSelection(namespace);
  if (selection.name === undefined) throw new Error("Name one collection: DATABASE.COLLECTION");
  const [collection] = await listCollectionsAt(endpoint, selection);
  if (!collection) throw new Error(`There is no collection ${namespace}`);
  const total = await countDocuments(endpoint, collection);
  return {
    name: namespace,
    namespace,
    shards: (await ifAllowed(listShards(endpoint)))?.length ?? (await countOwners(endpoint, collection)),
    hasMadeIds: false,
    async *batches(): AsyncGenerator<Batch> {
      let count = 0;
      for await (const batch of findDocuments(endpoint, collection)) {
        count += batch.count;
        reporter.progress(namespace, count / total, count);
        yield batch;
      }
    },
    close: () => endpoint.close(),
  };
}

export async function openSource(
  location: string,
  namespace: string | undefined,
  options: ReaderOptions,
  reporter: Reporter,
): Promise<SampleSource> {
  if (namespace === undefined) return openFile(location, options, reporter);
  const endpoint = await openEndpoint(location);
  return openCollection(endpoint, namespace, reporter).catch(async (error) => {
    await endpoint.close();
    throw error;
  });
}

export interface SampledDocument {
  readonly document: Doc;
  readonly bytes: number;
}

export interface Sample {
  /** The oldest document comes first. */
  readonly specimens: readonly SampledDocument[];
  /** The count and the size are of the whole source. */
  readonly documents: number;
  readonly bytes: number;
}

interface Candidate {
  readonly priority: number;
  readonly position: number;
  readonly document: Buffer;
}

export const DEFAULT_SAMPLE = 50_000;
const MAX_SAMPLE_BYTES = 64 * 1024 * 1024;

/** Scrambles a position, so that the sample is the same in every run yet follows no rhythm of the data. */
function priorityOf(position: number): number {
  const mixed = Math.imul(position ^ (position >>> 16), 0x21f0aaad);
  const again = Math.imul(mixed ^ (mixed >>> 15), 0x735a2d97);
  return (again ^ (again >>> 15)) >>> 0;
}

/** Keeps the documents with the lowest priorities: whole, or only their top-level `fields`. */
export async function takeSample(source: SampleSource, limit: number, fields?: ReadonlySet<string>): Promise<Sample> {
  const kept = new Heap<Candidate>((left, right) => left.priority > right.priority);
  let [documents, bytes, keptBytes, cutoff] = [0, 0, 0, Number.POSITIVE_INFINITY];
  for await (const batch of source.batches()) {
    bytes += batch.bytes.length;
    for (const document of splitBatch(batch)) {
      const priority = priorityOf(++documents);
      if (priority >= cutoff) continue;
      // A slice of Node's shared pool would keep its dropped neighbours alive.
      kept.push({ priority, position: documents, document: Buffer.from(new Uint8Array(document).buffer) });
      keptBytes += document.length;
      while (kept.size > limit || keptBytes > MAX_SAMPLE_BYTES) {
        const dropped = kept.pop() as Candidate;
        keptBytes -= dropped.document.length;
        cutoff = dropped.priority;
      }
    }
  }
  const specimens = Array.from({ length: kept.size }, () => kept.pop() as Candidate)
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
