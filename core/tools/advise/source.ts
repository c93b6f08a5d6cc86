// The documents to advise on: a file's or a collection's, as often as they are needed.
import { statSync } from "node:fs";
import { basename } from "node:path";
import { type Batch, joinDocuments, splitBatch } from "../../base/batch.ts";
import { decode, ONLY_ID } from "../../base/decode.ts";
import { encode } from "../../base/encode.ts";
import type { Reporter } from "../../base/log.ts";
import { doc, ObjectId } from "../../base/values.ts";
import { type Endpoint, ifAllowed } from "../../doors/endpoint.ts";
import { type DocumentFile, openDocumentFile } from "../readers/file.ts";
import type { ReaderOptions } from "../readers/types.ts";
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
  /** The shards of the cluster that it is in. A file is in none. */
  readonly shards: number;
  /** Whether some documents had no `_id`, so that those they get will differ from the ones tried. */
  hasMadeIds: boolean;
  batches(): AsyncGenerator<Batch>;
  close(): Promise<void>;
}

/** An ObjectId that rises as a driver's do, but is the same in every pass and every run. */
function withId(document: Buffer, position: number): Buffer {
  const id = encode(doc({ _id: new ObjectId(position.toString(16).padStart(24, "0")) }));
  const joined = Buffer.concat([id.subarray(0, -1), document.subarray(4)]);
  joined.writeInt32LE(joined.length);
  return joined;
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
          return withId(document, position);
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
