// The folders that mongodump writes: DATABASE/COLLECTION.bson, beside COLLECTION.metadata.json. A stem is a file's name
// without its ending, as mongorestore reads it: percent-encoded, and cut to fit.

import { createHash } from "node:crypto";
import { readdir } from "node:fs/promises";
import { basename, join, resolve } from "node:path";
import { type Doc, doc, isDoc } from "../../base/values.ts";
import { headOf, Input } from "./input.ts";
import { parseExtendedJson } from "./json.ts";

export interface DumpedCollection {
  readonly db: string;
  readonly name: string;
  /** A view has no file of documents. */
  readonly documentsPath?: string;
  readonly metadata?: Doc;
}

/** Shardlite adds this field to the metadata, as a file that is cut between two documents looks whole. */
export const DOCUMENT_COUNT = "documentCount";
const DUMP_FILE = /^(.+?)\.(bson|metadata\.json)(\.gz)?$/i;

async function readMetadata(path: string): Promise<Doc> {
  const input = await Input.open(path);
  try {
    const text = (await headOf(input.chunks(), Number.POSITIVE_INFINITY)).toString().trim();
    const metadata = parseExtendedJson(text || "{}");
    if (!isDoc(metadata)) throw new Error("it is not a document");
    if (!isDoc(metadata.get("options") ?? doc())) throw new Error("its options are not a document");
    const indexes = metadata.get("indexes") ?? [];
    if (!Array.isArray(indexes) || !indexes.every(isDoc)) throw new Error("its indexes are not a list of documents");
    return metadata;
  } catch (error) {
    throw new Error(`${path} cannot be read: ${(error as Error).message}`);
  } finally {
    await input.close();
  }
}

export function optionsOf({ metadata }: DumpedCollection): Doc {
  const options = metadata?.get("options");
  return isDoc(options) ? options : doc();
}

/** Returns what the dump lacks, if anything, given how many documents were found in it. */
export function missingFromDump(collection: DumpedCollection, found: number): string | undefined {
  const { documentsPath, metadata } = collection;
  if (metadata?.size === 0) return "its metadata file is empty";
  if (documentsPath === undefined && !optionsOf(collection).has("viewOn")) return "the dump has no .bson file for it";
  const written = Number(metadata?.get(DOCUMENT_COUNT));
  return found < written ? `its .bson file has ${found} of the ${written} documents that were dumped` : undefined;
}

async function collectionsIn(folder: string): Promise<DumpedCollection[]> {
  const filesByStem = new Map<string, Record<string, string | undefined>>();
  for (const file of (await readdir(folder)).sort()) {
    const [, stem, ending] = DUMP_FILE.exec(file) ?? [];
    // macOS leaves a "._" file beside each one that it copies.
    if (stem === undefined || stem.startsWith("._")) continue;
    const [files, kind] = [filesByStem.get(stem) ?? {}, ending.toLowerCase()];
    if (files[kind]) throw new Error(`${folder} has both ${basename(files[kind])} and ${file}. Remove the older one`);
    filesByStem.set(stem, { ...files, [kind]: join(folder, file) });
  }
  const byName = new Map<string, DumpedCollection>();
  for (const [stem, { bson, "metadata.json": metadataPath }] of filesByStem) {
    const metadata = metadataPath === undefined ? undefined : await readMetadata(metadataPath);
    const found = { db: basename(resolve(folder)), name: nameOfStem(stem, metadata), metadata };
    if (byName.has(found.name))
      throw new Error(`${folder} has two sets of files for ${found.name}. Remove the older one`);
    byName.set(found.name, { ...found, documentsPath: optionsOf(found).has("viewOn") ? undefined : bson });
  }
  return [...byName.values()];
}

/** Returns the collections in a whole dump, or in the folder of one database. */
export async function listDump(folder: string): Promise<DumpedCollection[]> {
  const found: DumpedCollection[] = [];
  for (const entry of await readdir(folder, { withFileTypes: true })) {
    if (entry.isDirectory()) found.push(...(await collectionsIn(join(folder, entry.name))));
  }
  const own = await collectionsIn(folder);
  if (own.some(({ name }) => name !== "oplog") || found.length === 0) found.push(...own);
  else if (own.length)
    throw new Error("This dump has an oplog to replay. Use mongorestore, or name a database's folder");
  if (found.length === 0) throw new Error(`${folder} is a folder, but holds none of mongodump's .bson files`);
  return found;
}

/** With ".metadata.json.gz", this fills the 255 bytes of a file's name. */
const MAX_STEM_LENGTH = 238;
/** An encoded "$", which no collection's name holds. It stands between a cut name and a hash of the whole. */
const CUT_MARK = "%24";
/** Windows keeps these names for devices. */
const DEVICE_NAME = /^(con|prn|aux|nul|com\d|lpt\d)(\.|$)/i;

const percent = (character: string): string => `%${character.charCodeAt(0).toString(16).toUpperCase()}`;

/**
 * Returns the stem of a collection's files. A name `hasTwin` if another differs only in case. Its capitals are then
 * encoded, as a disk may ignore case.
 */
export function stemOfName(name: string, hasTwin: boolean): string {
  const encoded = encodeURIComponent(name).replace(/%..|[*A-Z]/g, (part) =>
    part === "*" || (hasTwin && part.length === 1) ? percent(part) : part,
  );
  const stem = DEVICE_NAME.test(encoded) ? percent(encoded[0]) + encoded.slice(1) : encoded;
  if (stem.length <= MAX_STEM_LENGTH) return stem;
  const ending = CUT_MARK + createHash("sha1").update(name).digest("base64url");
  return stem.slice(0, MAX_STEM_LENGTH - ending.length) + ending;
}

/** The file's name decides, so a renamed file is restored under its new name. Only a cut one needs the metadata. */
function nameOfStem(stem: string, metadata: Doc | undefined): string {
  const wholeName = metadata?.get("collectionName");
  if (stem.length === MAX_STEM_LENGTH && stem.includes(CUT_MARK) && typeof wholeName === "string") return wholeName;
  try {
    return decodeURIComponent(stem.replaceAll("+", " "));
  } catch {
    return stem;
  }
}
