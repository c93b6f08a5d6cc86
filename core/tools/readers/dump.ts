// The folders that mongodump writes: DATABASE/COLLECTION.bson, beside COLLECTION.metadata.json.
import { readdir } from "node:fs/promises";
import { basename, join, resolve } from "node:path";
import { type Doc, isDoc } from "../../base/values.ts";
import { headOf, Input } from "./input.ts";
import { parseExtendedJson } from "./json-parser.ts";

export interface DumpedCollection {
  readonly db: string;
  readonly name: string;
  /** A view has none. */
  documentsPath?: string;
  metadata?: Doc;
}

const DUMP_FILE = /^(.+?)\.(bson|metadata\.json)(\.gz)?$/i;

async function readMetadata(path: string): Promise<Doc> {
  const input = await Input.open(path);
  try {
    const text = (await headOf(input.chunks(), Number.POSITIVE_INFINITY)).toString().trim();
    const metadata = parseExtendedJson(text || "{}");
    if (isDoc(metadata)) return metadata;
    throw new Error("it is not a document");
  } catch (error) {
    throw new Error(`${path} cannot be read: ${(error as Error).message}`);
  } finally {
    await input.close();
  }
}

function nameOf(stem: string): string {
  try {
    return decodeURIComponent(stem.replaceAll("+", " "));
  } catch {
    return stem;
  }
}

async function collectionsIn(folder: string): Promise<DumpedCollection[]> {
  const byStem = new Map<string, DumpedCollection>();
  for (const file of (await readdir(folder)).sort()) {
    const [, stem, kind] = DUMP_FILE.exec(file) ?? [];
    // macOS leaves a "._" file beside each one that it copies.
    if (stem === undefined || stem.startsWith("._")) continue;
    const collection = byStem.get(stem) ?? { db: basename(resolve(folder)), name: nameOf(stem) };
    if (kind.toLowerCase() === "bson") collection.documentsPath = join(folder, file);
    else collection.metadata = await readMetadata(join(folder, file));
    byStem.set(stem, collection);
  }
  // A long name is cut short in the name of its file.
  return Array.from(byStem.values(), (found) => ({
    ...found,
    name: String(found.metadata?.get("collectionName") ?? found.name),
  }));
}

/** The collections in a whole dump, or in the folder of one database. */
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
