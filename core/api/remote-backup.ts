// A backup of a cluster that is served elsewhere, written on this machine.
import type { MongoClient } from "mongodb";
import { fileDisk } from "../../bindings/disk/files.ts";
import { ErrorCode } from "../base/error-codes.ts";
import { type BackupResult, type Piece, writeBackup } from "../replication/backup.ts";
import { MongoAPIError } from "./errors.ts";

async function* fetchPieces(client: MongoClient): AsyncGenerator<Piece> {
  const options = { raw: false, promoteBuffers: true, promoteLongs: true, promoteValues: true, useBigInt64: false };
  try {
    for await (const { store, position, data } of client
      .db("admin")
      .runCursorCommand({ shardliteBackup: 1 }, options)) {
      yield { store, position, bytes: data };
    }
  } catch (cause) {
    if ((cause as { code?: number }).code !== ErrorCode.CommandNotFound) throw cause;
    throw new MongoAPIError("This server is not Shardlite. To copy its data, use `shardlite migrate` or mongodump");
  }
}

export function fetchBackup(client: MongoClient, directory: string): Promise<BackupResult> {
  return writeBackup(fileDisk, directory, fetchPieces(client));
}
