// A directory or a mongodb:// address, as commands and batches of BSON. The public API would turn documents into
// JavaScript objects, which costs time and loses number types and the order of integer-like names.
import { existsSync, readdirSync, statSync } from "node:fs";
import { type Batch, decodeBatch } from "../../base/batch.ts";
import { ErrorCode } from "../../base/error-codes.ts";
import { mustYield, nextTurn } from "../../base/pace.ts";
import type { Reply } from "../../base/request.ts";
import { type Doc, doc } from "../../base/values.ts";
import type { Connection } from "../../commands/connection.ts";
import { Service } from "../../doors/service.ts";

export interface Endpoint {
  /** Runs a command. `documents` are those of an insert. */
  run(db: string, body: Doc, documents?: Batch): Promise<Doc>;
  /** Runs a command that answers with a cursor, and reads that to its end. */
  read(db: string, body: Doc): AsyncGenerator<Batch>;
  close(): Promise<void>;
}

export interface EndpointOptions {
  /** Whether it is written to. A directory is then made if need be; otherwise no byte of it changes. */
  readonly writes?: boolean;
  readonly shards?: number;
  /** False makes a command fail at once where an address has lost its primary. */
  readonly waitsForFailover?: boolean;
}

/** Half the usual cache: a transfer passes each page once, and should stay small beside the application. */
const CACHE_SIZE_MB = 128;

export function isAddress(location: string): boolean {
  return /^mongodb(\+srv)?:\/\//.test(location);
}

export function isNewDirectory(location: string): boolean {
  if (isAddress(location)) return false;
  if (location === "" || location === ":memory:" || location.includes("://")) {
    throw new Error("A location is a directory or a mongodb:// address");
  }
  if (!existsSync(location)) return true;
  if (!statSync(location).isDirectory()) throw new Error(`${location} is a file, where a directory was expected`);
  return readdirSync(location).length === 0;
}

export async function openEndpoint(location: string, options: EndpointOptions = {}): Promise<Endpoint> {
  const { writes, shards, waitsForFailover = true } = options;
  if (isAddress(location)) {
    if (shards !== undefined) throw new Error("--shards is for a new directory, not for a mongodb:// address");
    return (await import("./remote.ts")).openRemote(location, waitsForFailover);
  }
  if (isNewDirectory(location) && !writes) throw new Error(`There is no database in ${location}`);
  const service = await Service.open({ directory: location, shards, readOnly: !writes, cacheSizeMB: CACHE_SIZE_MB });
  return overConnection(service.connect(), () => service.close());
}

export function overConnection(connection: Pick<Connection, "run">, close: () => Promise<void>): Endpoint {
  const send = async (db: string, body: Doc, documents?: Batch): Promise<Reply> => {
    if (mustYield()) await nextTurn();
    return connection.run({ db, body, documents });
  };
  return {
    run: async (db, body, documents) => (await send(db, body, documents)).body,
    async *read(db, body): AsyncGenerator<Batch> {
      let { cursor } = await send(db, body);
      while (cursor) {
        yield cursor.batch;
        if (cursor.id === 0n) return;
        ({ cursor } = await send(db, doc({ getMore: cursor.id, collection: cursor.ns.slice(db.length + 1) })));
      }
    },
    close,
  };
}

export async function withEndpoint<T>(
  opening: Promise<Endpoint>,
  work: (endpoint: Endpoint) => Promise<T>,
): Promise<T> {
  const endpoint = await opening;
  try {
    return await work(endpoint);
  } finally {
    await endpoint.close();
  }
}

export function isReachable(endpoint: Endpoint): Promise<boolean> {
  return endpoint.run("admin", doc({ ping: 1 })).then(
    () => true,
    () => false,
  );
}

export async function readAll(endpoint: Endpoint, db: string, body: Doc): Promise<Doc[]> {
  const batches: Doc[][] = [];
  for await (const batch of endpoint.read(db, body)) batches.push(decodeBatch(batch));
  return batches.flat();
}

/** Whether an error of either kind of endpoint has one of these codes. */
export function failedWith(error: unknown, ...codes: number[]): boolean {
  return codes.includes((error as { code: number }).code);
}

/** Resolves to undefined where the user lacks the right. */
export function ifAllowed<T>(work: Promise<T>): Promise<T | undefined> {
  return work.catch((error) => (failedWith(error, ErrorCode.Unauthorized) ? undefined : Promise.reject(error)));
}
