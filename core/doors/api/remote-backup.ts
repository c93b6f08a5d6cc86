// A backup of a cluster that is served elsewhere, written on this machine.
import type { MongoClient } from "mongodb";
import { fileDisk } from "../../../bindings/host/files.ts";
import { ErrorCode } from "../../base/error-codes.ts";
import { type BackupPiece, type BackupResult, writeBackup } from "../../shard/stores/backup.ts";
import { MongoAPIError } from "./errors.ts";

async function* fetchPieces(client: MongoClient): AsyncGenerator<BackupPiece> {
  const options = { raw: false, promoteBuffers: true, promoteLongs: true, promoteValues: true, useBigInt64: false };
  const parts: Buffer[] = [];
  try {
    for await (const { stores, operations, isLast } of client
      .db("admin")
      .runCursorCommand({ shardliteBackup: 1 }, options)) {
      if (!operations)
        throw new MongoAPIError("The server runs another version of Shardlite. Back it up with that one");
      parts.push(operations);
      if (isLast) yield { stores, operations: Buffer.concat(parts.splice(0)) };
    }
  } catch (cause) {
    if ((cause as { code?: number }).code !== ErrorCode.CommandNotFound) throw cause;
    throw new MongoAPIError("This server is not Shardlite. To copy its data, use `shardlite migrate` or mongodump");
  }
}

export function fetchBackup(client: MongoClient, directory: string): Promise<BackupResult> {
  return writeBackup(fileDisk, directory, fetchPieces(client));
}
