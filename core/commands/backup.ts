// Streams a backup of the cluster to a client, through a cursor.
import { Binary, type Doc, doc } from "../base/values.ts";
import { DecodedRows, NO_ROWS, type RowSource, type Rows } from "../query/rows/rows.ts";
import type { ClusterImage } from "../replication/image.ts";
import type { BackupPiece } from "../shard/stores/backup.ts";
import { adminCommand } from "./admin.ts";
import type { Commands } from "./command.ts";
import { cursorOptions } from "./reads.ts";

const PART_BYTES = 2 ** 20;
const FIRST_PARTS = 4;

/**
 * Each document is `{ stores, operations, isLast }`: a part of a piece. A piece can be larger than a reply, so the
 * client joins the parts up to the last.
 */
class BackupSource implements RowSource {
  isDone = false;

  constructor(private readonly image: ClusterImage<BackupPiece>) {}

  close(): void {
    this.image.release();
  }

  async next(): Promise<Rows> {
    const next = await this.image.pieces.next();
    this.isDone = next.done === true;
    if (next.done) return NO_ROWS;
    const { stores, operations } = next.value;
    const parts: Doc[] = [];
    for (let at = 0; at < operations.length; at += PART_BYTES) {
      const part = new Binary(operations.subarray(at, at + PART_BYTES));
      parts.push(doc({ stores: [...stores], operations: part, isLast: at + PART_BYTES >= operations.length }));
    }
    return new DecodedRows(parts).encoded();
  }
}

export const backupCommands: Commands = {
  shardliteBackup: adminCommand(
    "readBackupFile",
    { cursor: cursorOptions },
    async ({ cluster, operation }, { cursor }) => {
      const source = new BackupSource(cluster.freeze("backup"));
      const options = { batchSize: cursor?.batchSize ?? FIRST_PARTS };
      return {
        body: doc(),
        cursor: await cluster.cursors.open(operation, "admin.$cmd.shardliteBackup", source, options),
      };
    },
  ),
};
