// A server as commands and batches of BSON, which is how the tools and the dashboard talk to one. The public API would
// turn documents into JavaScript objects, which costs time and loses number types and the order of integer-like names.

import { type Batch, decodeBatch } from "../base/batch.ts";
import { ErrorCode } from "../base/error-codes.ts";
import { mustYield, nextTurn } from "../base/pace.ts";
import type { Reply } from "../base/request.ts";
import { type Doc, doc, shallowCopy } from "../base/values.ts";
import type { Connection } from "../commands/connection.ts";

export interface Endpoint {
  /** Runs a command. `documents` are those of an insert. */
  run(db: string, body: Doc, documents?: Batch): Promise<Doc>;
  /** Runs a command that returns a cursor, and reads that to its end. */
  read(db: string, body: Doc): AsyncGenerator<Batch>;
  close(): Promise<void>;
}

export function overConnection(connection: Pick<Connection, "run">, close: () => Promise<void>): Endpoint {
  const send = async (db: string, body: Doc, documents?: Batch): Promise<Reply> => {
    if (mustYield()) await nextTurn();
    return connection.run({ db, body, documents });
  };
  return {
    run: async (db, body, documents) => shallowCopy((await send(db, body, documents)).body),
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

/** Returns whether an error of either kind of endpoint has one of these codes. */
export function failedWith(error: unknown, ...codes: number[]): boolean {
  return codes.includes((error as { code: number }).code);
}

/** Resolves to undefined if the work fails with one of these codes. */
export function ignoring<T>(work: Promise<T>, ...codes: number[]): Promise<T | undefined> {
  return work.catch((error) => (failedWith(error, ...codes) ? undefined : Promise.reject(error)));
}

/** Resolves to undefined if the user lacks the right. */
export function ifAllowed<T>(work: Promise<T>): Promise<T | undefined> {
  return ignoring(work, ErrorCode.Unauthorized);
}
